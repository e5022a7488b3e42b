"""Ants: single readings away from the known optima, which show where to start a local search."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from rto_service.optimizers.parts import Reading, Vector

Standing = tuple[float, float]  # how far past the limits, then the cost: lower is better

NEARBY = 0.3  # the share of ants that stay around the best optimum
BROOD = 6  # ants sent out for each local search
TRAIL = 4
KEEP = 0.5
CLOSEST = 0.02


def standing(reading: Reading) -> Standing:
    return -sum(min(margin, 0.0) for margin in reading.margins.tolist()), reading.cost


class Ants:
    def __init__(self, rng: np.random.Generator) -> None:
        self.readings: deque[Reading] = deque(maxlen=TRAIL * BROOD)
        self._rng = rng
        self._fresh = 0

    def roam(self, home: Vector, radius: float) -> Vector:
        """Anywhere in the box, or at any scale from a few probe radii around `home`."""
        if self._rng.random() > NEARBY:
            return self._rng.random(len(home))
        direction = self._rng.standard_normal(len(home))
        distance = math.exp(self._rng.uniform(math.log(min(max(3 * radius, CLOSEST), 0.3)), math.log(0.4)))
        return np.clip(home + distance * direction / np.linalg.norm(direction), 0.0, 1.0)

    def report(self, reading: Reading) -> None:
        self.readings.append(reading)
        self._fresh += 1

    def lead(self, spots: Sequence[Vector]) -> tuple[Reading, float] | None:
        """After each brood, the good reading that is furthest from anything better; and that distance."""
        if self._fresh < BROOD:
            return None
        self._fresh = 0
        ranked = sorted(self.readings, key=standing)
        known = np.array([*spots, *(each.x for each in ranked)])
        rooms = [
            float(np.linalg.norm(known[: len(spots) + rank] - each.x, axis=1).min())
            for rank, each in enumerate(ranked[: max(1, int(KEEP * len(ranked)))])
        ]
        best = int(np.argmax(rooms))
        self.readings.remove(ranked[best])
        return ranked[best], rooms[best]
