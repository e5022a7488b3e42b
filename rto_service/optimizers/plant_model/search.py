"""A constrained minimum over the setpoints: the best of many candidates, polished by SLSQP."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from rto_service.optimizers.interfaces import Vector
from rto_service.optimizers.plant_model.gaussian_process import Matrix
from rto_service.optimizers.plant_model.space import Region, Space

CANDIDATES = 100
POLISH_ITERATIONS = 12
DIFFERENCE = 1e-3  # of the region's width, for gradients
CLEARANCE = 5e-4  # of the width; SLSQP aims so far inside the constraints, since it may end just past its aim


class Merit(NamedTuple):
    """By point. Each row of constraints is kept at 0 or above."""

    value: Vector
    hard: Matrix  # these come first
    soft: Matrix

    def best(self) -> int:
        broken = (np.nan_to_num(np.minimum(each, 0), nan=-np.inf) for each in (self.soft, self.hard))
        return int(np.lexsort([self.value, *((each**2).sum(axis=0) for each in broken)])[0])

    def kept(self, index: int = 0) -> bool:
        return bool((self.hard[:, index] >= 0).all() and (self.soft[:, index] >= 0).all())


Score = Callable[[Matrix], Merit]


def candidates(space: Space, region: Region, seeds: Matrix, rng: np.random.Generator) -> Matrix:
    """The seeds, points all over the region and on its faces, and points at all distances from the seeds."""
    shape, width = (CANDIDATES // 2, len(region.low)), region.high - region.low
    anywhere = region.low + width * rng.uniform(-0.25, 1.25, shape)
    distances = 10 ** rng.uniform(-2.5, -0.5, (shape[0], 1))
    nearby = seeds[rng.integers(len(seeds), size=shape[0])] + width * distances * rng.standard_normal(shape)
    return space.on_grid(np.vstack([seeds, anywhere, nearby]), region)


def minimize(score: Score, space: Space, region: Region, seeds: Matrix, rng: np.random.Generator) -> Vector:
    """The best setpoints in the region; if none keep the constraints, those that break them least."""
    points = candidates(space, region, seeds, rng)
    merit = score(points)
    best: Vector = points[merit.best()]
    finite = merit.value[np.isfinite(merit.value)]
    if not len(finite) or not (region.high > region.low).any():
        return best
    polished = _polish(score, region, best, float(np.ptp(np.percentile(finite, [0, 75]))) or 1.0)
    # The polished point may be off the grid or just past a constraint, so its neighbours compete too.
    points = polished + np.array([0, 0.003, 0.02, 0.1, 0.3, 0.6])[:, None] * (best - polished)
    if space.resolution.any():
        shifts = rng.uniform(-1, 1, (CANDIDATES // 2, len(best)))
        points = np.vstack([points, polished + space.resolution * shifts])
    points = np.vstack([best, space.on_grid(points, region)])
    return np.array(points[score(points).best()])


def _polish(score: Score, region: Region, start: Vector, scale: float) -> Vector:
    """On the region as a unit box, with the value divided by `scale`, and each constraint by its slope."""
    free = region.high > region.low
    low, width = region.low[free], (region.high - region.low)[free]
    offsets = DIFFERENCE * np.vstack([np.zeros(len(low)), np.eye(len(low))])

    @functools.cache
    def linearized(u: tuple[float, ...]) -> Matrix:
        """A row for the value and one for each constraint: itself, and then its gradient."""
        points = np.tile(start, (len(offsets), 1))
        points[:, free] = low + width * (u + offsets)
        rows = np.vstack(score(points))
        if not np.isfinite(rows).all():
            raise FloatingPointError
        rows[:, 1:] = (rows[:, 1:] - rows[:, :1]) / DIFFERENCE
        return rows

    first, polished = (start[free] - low) / width, start.copy()
    try:
        rows = linearized(tuple(first))[1:]
        slopes = np.maximum(np.linalg.norm(rows[:, 1:], axis=1), 1e-3 * np.abs(rows[:, 0]) + 1e-100)
        constraints = {
            "type": "ineq",
            "fun": lambda u: linearized(tuple(u))[1:, 0] / slopes - CLEARANCE,
            "jac": lambda u: linearized(tuple(u))[1:, 1:] / slopes[:, None],
        }
        found = optimize.minimize(  # type: ignore[call-overload]
            lambda u: linearized(tuple(u))[0, 0] / scale,
            first,
            jac=lambda u: linearized(tuple(u))[0, 1:] / scale,
            method="SLSQP",
            bounds=optimize.Bounds(0, 1),
            constraints=[constraints] if len(rows) else [],
            options={"maxiter": POLISH_ITERATIONS, "ftol": 3e-4},
        )
    except FloatingPointError:  # a formula has no value there
        return start
    polished[free] = np.where(found.x > 1 - 1e-9, region.high[free], low + width * found.x.round(9))
    return polished if np.isfinite(polished).all() else start
