"""A Gaussian process for the cost and for each margin, over one window of readings.

Every array's first axis is the output: the cost, then the margins.
"""

from typing import NamedTuple

import numpy as np

from rto_service.optimizers.interfaces import Vector
from rto_service.optimizers.predict import kernel
from rto_service.optimizers.predict.kernel import (
    BOWL,
    DEGREES,
    FIXED,
    LEVEL,
    QUADRATIC,
    SCATTER_DEGREES,
    SLOPE,
)
from rto_service.optimizers.predict.variances import Variances, improved

ROUNDING = 1e-11  # of a reading's variance, added so that the covariance always factors


class Forecast(NamedTuple):
    mean: Vector
    variance: Vector
    whitened: Vector  # L⁻¹ k


class Expansion(NamedTuple):
    """The outputs to second order at one point."""

    value: Vector
    slope: Vector
    curvature: Vector
    value_variance: Vector
    slope_covariance: Vector

    def moved(self, move: Vector) -> "Expansion":
        bent = self.curvature @ move
        return Expansion(self.value + (self.slope + bent / 2) @ move, self.slope + bent, *self[2:])


class Lessons(NamedTuple):
    """What a fit shows about its own assumptions."""

    variances: Variances
    misses: Vector  # each reading, less what all the others predict for it
    miss_variances: Vector
    noise_share: float  # of the variance of the cost's slope: what wider probes would lessen,
    misfit_share: float  # and what they would add to


class Model:
    """Holds L⁻¹ and L⁻¹y, where the readings' covariance is C = L Lᵀ, with `room` for more readings."""

    def __init__(
        self, points: Vector, probes: Vector, outputs: Vector, doubts: Vector, variances: Variances, room: int
    ) -> None:
        count = self._count = len(points)
        d, moments = points[:, :-2], points[:, -2:].T.copy()
        squares = np.square(d).sum(axis=1)
        space = kernel.space(d @ d.T, squares[:, None] * squares).reshape(-1, count * count)
        time = kernel.time(moments[:, :, None], moments[:, None, :]).reshape(-1, count * count)
        scatter = kernel.scatter(squares, probes)
        covariance = np.einsum("oan,an->on", variances.table @ time, space)
        covariance[:, :: count + 1] *= 1 + ROUNDING
        covariance[:, :: count + 1] += variances.scatter @ scatter + doubts
        root = _invert_triangle(np.linalg.cholesky(covariance.reshape(-1, count, count)))

        self._variances = variances
        self._columns = np.zeros((points.shape[1] + 1, count + room))  # d, t, j and |d|² of each reading
        self._columns[:-1, :count], self._columns[-1, :count] = points.T, squares
        self._root = np.zeros((len(outputs), count + room, count + room))
        self._root[:, :count, :count] = root
        self._scores = np.zeros((len(outputs), count + room))
        self._scores[:, :count] = (root @ outputs[:, :, None])[:, :, 0]
        self.lessons = self._lessons(root.transpose(0, 2, 1) @ root, outputs, d, (space, time, scatter))

    @property
    def full(self) -> bool:
        return self._count == self._scores.shape[1]

    def forecast(self, point: Vector, probe: float) -> Forecast:
        """What a reading at `point` should be."""
        square, space, mix = self._against_window(point)
        whitened = (self._root @ (mix * space).sum(axis=1)[:, :, None])[:, :, 0]
        prior = self._variances.table @ kernel.time_alone(point) @ square**DEGREES
        variance = np.maximum(prior - np.square(whitened).sum(axis=1), 0.0) + ROUNDING * prior
        variance += self._variances.scatter @ kernel.scatter(square, probe)
        return Forecast((whitened * self._scores).sum(axis=1), variance, whitened)

    def add(self, point: Vector, miss: Vector, doubt: Vector, forecast: Forecast) -> None:
        """Condition on one more reading, `miss` away from its forecast: one more row of L⁻¹."""
        count, scale = self._count, (forecast.variance + doubt) ** -0.5
        self._root[:, count] = (forecast.whitened[:, None, :] @ self._root)[:, 0] * -scale[:, None]
        self._root[:, count, count] = scale
        self._scores[:, count] = scale * miss
        self._columns[:-1, count], self._columns[-1, count] = point, point[:-2] @ point[:-2]
        self._count += 1

    def expand(self, point: Vector) -> Expansion:
        """The posterior of each output's value, slope and curvature, by differentiating the kernel in d."""
        d, others = point[:-2], self._columns[:-3]
        square, space, mix = self._against_window(point)
        turning, bowl = 2 * mix[:, QUADRATIC], 2 * mix[:, BOWL] * self._columns[-1]
        across = np.empty((len(mix), 1 + len(d), others.shape[1]))
        across[:, 0] = (mix * space).sum(axis=1)
        across[:, 1:] = (mix[:, SLOPE] + turning * space[SLOPE])[:, None] * others + bowl[:, None] * d[
            :, None
        ]
        whitened = self._root @ across.transpose(0, 2, 1)
        mean = (self._scores[:, None] @ whitened)[:, 0]
        explained = whitened.transpose(0, 2, 1) @ whitened
        weights, eye = self._scores[:, None] @ self._root, np.eye(len(d))
        curvature = (others * (weights * turning[:, None])) @ others.T + (weights @ bowl[:, :, None]) * eye

        own = self._variances.table @ kernel.time_alone(point)
        all_ways = own[:, SLOPE] + 2 * square * own[:, QUADRATIC]
        outward = 2 * own[:, QUADRATIC] + 4 * own[:, BOWL]
        prior = all_ways[:, None, None] * eye + outward[:, None, None] * (d[:, None] * d)
        value_variance = np.maximum(own @ square**DEGREES - explained[:, 0, 0], 0.0)
        return Expansion(mean[:, 0], mean[:, 1:], curvature, value_variance, prior - explained[:, 1:, 1:])

    def _against_window(self, point: Vector) -> tuple[float, Vector, Vector]:
        d = point[:-2]
        square = float(d @ d)
        space = kernel.space(d @ self._columns[:-3], square * self._columns[-1])
        return square, space, self._variances.table @ kernel.time(point[-2:, None], self._columns[-3:-1])

    def _lessons(self, inverse: Vector, outputs: Vector, d: Vector, terms: tuple[Vector, ...]) -> Lessons:
        space, time, scatter = terms
        table, own = self._variances.table, self._variances.scatter

        def traces(matrices: Vector) -> tuple[Vector, Vector]:
            """tr(M K) for each of the kernel's terms K."""
            flat = matrices.reshape(len(matrices), 1, -1)
            return (flat * space) @ time.T, matrices.diagonal(axis1=1, axis2=2) @ scatter.T

        weights = inverse @ outputs[:, :, None]
        found, expected = traces(weights * weights.transpose(0, 2, 1)), traces(inverse)
        variances = Variances(
            improved(table, found[0], expected[0], len(d)), improved(own, found[1], expected[1], len(d))
        )

        # The slope is estimated as Wᵀy, so a term K adds tr(W Wᵀ K) to its variance. Against probes of
        # radius r, a term of degree p adds in proportion to r^(2p - 2).
        gains = inverse[0] @ (table[0, SLOPE, FIXED] * d)
        of_table, of_scatter = traces((gains @ gains.T)[None])
        shapes, scatters = np.abs((table[0] * of_table[0]).sum(axis=1)), own[0] * of_scatter[0]
        noise = shapes[LEVEL] + scatters[0]
        misfit = shapes[2:] @ (DEGREES[2:] - 1) + scatters[1:] @ (SCATTER_DEGREES[1:] - 1)
        whole = max(table[0, SLOPE, FIXED] * (d.shape[1] - np.vdot(gains, d)), noise + misfit / 3, 1e-30)
        left_out = 1 / inverse.diagonal(axis1=1, axis2=2)
        return Lessons(variances, weights[:, :, 0] * left_out, left_out, noise / whole, misfit / whole)


def _invert_triangle(lower: Vector) -> Vector:
    """By halves, which is several times as fast as a general inverse."""
    half = lower.shape[-1] // 2
    if half < 16:
        return np.asarray(np.linalg.inv(lower), dtype=np.float64)
    inverse = np.zeros_like(lower)
    top = inverse[:, :half, :half] = _invert_triangle(lower[:, :half, :half])
    bottom = inverse[:, half:, half:] = _invert_triangle(lower[:, half:, half:])
    inverse[:, half:, :half] = -bottom @ lower[:, half:, :half] @ top
    return inverse
