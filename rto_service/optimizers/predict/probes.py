"""Where to measure around an optimum: on an ellipsoid whose size and shape are learned."""

import math

import numpy as np

from rto_service.optimizers.interfaces import Setup, Vector
from rto_service.optimizers.predict.model import Lessons

SMALLEST, LARGEST = 1e-4, 0.3  # radii, in a box of side 1
COARSEST = 0.05  # a plant that misses its setpoints by more is not rounding them
WIDTH = 5.0  # probes cost about WIDTH² times what the noise costs the estimate
TRAVEL = 0.65  # the least radius, as a share of the way that the optimum is ahead of the readings
RUSH = 1.4  # the growth per reading on a sure way downhill
LEAP = 0.25  # the radius after a jump, as a share of the distance that would explain the jump
RESHAPE = 0.15  # the share of the way to the cost's own contours that the shape goes in one fit


class Probes:
    def __init__(self, setup: Setup, radius: float) -> None:
        self.radius = radius
        self.shape = np.eye(setup.dimensions)  # of determinant 1
        self._size = setup.dimensions
        self._rng = setup.rng
        # To get somewhere, a radius need be no longer than the plant's stride. Only noise calls for more.
        self._stride = LARGEST
        if setup.max_step is not None:
            self._stride = float(np.linalg.norm(np.minimum(setup.max_step, LARGEST)))
        self._round: list[Vector] = []

    def next(self) -> Vector:
        """An offset in radii. A round is the corners and the centre of a regular simplex, newly turned."""
        if not self._round:
            draws = self._rng.standard_normal((self._size + 1, self._size))
            corners = np.linalg.qr(draws - draws.mean(axis=0))[0] * math.sqrt(1 + 1 / self._size)
            # Rounds differ in reach, which tells the misfit from the noise.
            reach = math.copysign(self._rng.uniform(0.8, 1.4), draws[0, 0])
            self._round = [np.zeros(self._size), *(reach * corners)]
        return self._round.pop()

    def resize(self, variance: float, travel: float, lessons: Lessons, readings: int) -> None:
        """Towards the radius at which wider probes would cost as much as they would gain.

        `variance` is that of the optimum's place and `travel` is its lead, both in present radii.
        """
        worth = WIDTH**2 * variance
        wanted = max(
            math.sqrt(lessons.noise_share * worth / (1 + lessons.misfit_share * worth)),
            min(TRAVEL * travel, self._stride / self.radius),
        )
        self.zoom(min(max(wanted, 0.3), 2.0) ** (readings / (self._size + 3)))

    def zoom(self, factor: float) -> None:
        self.radius = min(max(self.radius * factor, SMALLEST), LARGEST)

    def outgrow(self, rounding: float) -> None:
        """Probes must be wider than the plant's rounding of them, or they all land on one point."""
        if self.radius < min(2 * rounding, COARSEST):
            self.zoom(RUSH)

    def rush(self) -> None:
        self.zoom(min(RUSH, max(self._stride / self.radius, 1.0)))

    def leap(self, distance: float) -> None:
        self.radius = max(self.radius, min(LEAP * distance, LARGEST / 3, self._stride))
        self._round.clear()

    def reshape(self, stiffness: Vector, readings: int) -> None:
        """Towards probes that cost the same in every direction. The model then sees a round bowl."""
        bends, axes = np.linalg.eigh(stiffness)
        logs = np.log(np.maximum(bends, 1e-3 * bends[-1]))
        rate = RESHAPE * min(1.0, readings / (10 * self._size + 10))
        left, lengths, right = np.linalg.svd(
            self.shape @ (axes * np.exp(rate * (logs.mean() - logs))) @ axes.T
        )
        lengths = np.minimum(np.maximum(lengths, lengths[0] / 100), LARGEST / self.radius)
        self.shape = (left * (lengths / np.exp(np.log(lengths).mean()))) @ right
