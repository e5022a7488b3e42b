"""Ants: single readings away from the known optima, which show where to start a local search."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from rto_service.optimizers.interfaces import Reading, Vector
from rto_service.optimizers.predict.frame import in_box, lengths

Standing = tuple[float, float]  # how far past the limits, then the cost: lower is better

NEARBY = 0.3  # the share of ants that stay around the best optimum
BROOD = 6  # ants sent out before each look for a lead
KEPT = 60  # the latest ants, which are compared


def standing(reading: Reading) -> Standing:
    return -sum(min(margin, 0.0) for margin in reading.margins.tolist()), reading.cost


class Ants:
    def __init__(self, rng: np.random.Generator) -> None:
        self.readings: deque[Reading] = deque(maxlen=KEPT)
        self._rng = rng
        self._fresh = 0

    def roam(self, home: Vector, radius: float) -> Vector:
        """Anywhere in the box, or at any scale from a few probe radii around `home`."""
        if self._rng.random() > NEARBY:
            return self._rng.random(len(home))
        direction = self._rng.standard_normal(len(home))
        distance = math.exp(self._rng.uniform(math.log(min(max(3 * radius, 0.02), 0.3)), math.log(0.4)))
        return in_box(home + distance * direction / np.linalg.norm(direction))

    def report(self, reading: Reading) -> None:
        self.readings.append(reading)
        self._fresh += 1

    def lead(self, spots: Sequence[Vector]) -> tuple[Reading, float] | None:
        """After each brood, the ant that the spots explain least, and its distance from anything better.

        A spot explains an ant if the ants that are nearer to it are better.
        """
        if self._fresh < BROOD:
            return None
        self._fresh = 0
        ranked = sorted(self.readings, key=standing)
        places = np.array([each.x for each in ranked])
        distances = np.array([lengths(places - spot) for spot in spots])
        nearer = distances[:, None, :] < distances[:, :, None]  # by spot, ant, and other ant
        puzzle = (np.triu(nearer).sum(axis=2) / (nearer.sum(axis=2) + 2)).min(axis=0)
        best = int(puzzle.argmax())
        if not puzzle[best]:
            return None
        self.readings.remove(ranked[best])
        return ranked[best], float(lengths(np.vstack([spots, places[:best]]) - places[best]).min())
