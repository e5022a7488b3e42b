"""θ, how much of each of the kernel's terms this plant has, learned from the readings.

The noise level and the length of memory both follow from it. Every array's first axis is the output.
"""

from dataclasses import dataclass

import numpy as np

from rto_service.optimizers.interfaces import Vector
from rto_service.optimizers.predict.kernel import DEGREES, FIXED, LEVEL, SCATTER_DEGREES, SLOPE

# In units of the readings' own spread. A 0 leaves the term out.
FIRST_TABLE = np.array(
    [
        # FIXED TREND BEND WANDER JUMP
        [1e1, 1e-1, 1e-1, 1e-2, 1e0],  # LEVEL
        [1e0, 1e-1, 1e-1, 1e-2, 1e0],  # SLOPE
        [3e-2, 1e-4, 1e-4, 0, 1e-3],  # QUADRATIC
        [1e-1, 1e-4, 0, 0, 1e-3],  # BOWL
    ]
)
FIRST_SCATTER = np.array([1e-2, 1e-4, 1e-3])
ALIVE = 0.25  # readings' worth of evidence granted to every term, so that none dies out
FASTEST = 10.0  # the most that a variance changes in one fit


@dataclass(frozen=True, slots=True)
class Variances:
    table: Vector
    scatter: Vector

    @classmethod
    def first_guess(cls, outputs: int) -> "Variances":
        return cls(np.tile(FIRST_TABLE, (outputs, 1, 1)), np.tile(FIRST_SCATTER, (outputs, 1)))

    def rescaled(self, zoom: float, gain: Vector) -> "Variances":
        """The same beliefs, where the unit of length is `zoom` times and of output `gain` times as large."""
        shrink = gain[:, None] ** -2.0
        table = self.table * (shrink * zoom ** (2 * DEGREES))[:, :, None]
        table = np.minimum(np.maximum(table, 1e-9 * FIRST_TABLE), 1e5 * FIRST_TABLE)
        scatter = self.scatter * shrink * zoom ** (2 * SCATTER_DEGREES)
        # The frame is centred on the optimum, so a level and a slope near 0 do not show that they must be.
        table[:, LEVEL, FIXED] = FIRST_TABLE[LEVEL, FIXED]
        table[:, SLOPE, FIXED] = np.maximum(table[:, SLOPE, FIXED], FIRST_TABLE[SLOPE, FIXED])
        return Variances(table, np.minimum(np.maximum(scatter, 1e-7 * FIRST_SCATTER), 1e3 * FIRST_SCATTER))


def improved(variances: Vector, found: Vector, expected: Vector, readings: int) -> Vector:
    """A step up the marginal likelihood: θ ← θ αᵀKα / tr(C⁻¹K), for a term K of the covariance C."""
    alive = ALIVE * readings / (readings + 30)
    found, expected = np.abs(variances * found), np.abs(variances * expected)
    factor = np.minimum(np.maximum((found + alive) / (expected + alive / 2), 1 / FASTEST), FASTEST)
    return np.where(expected < 1e-9, variances, variances * factor)
