"""The setpoints that may be chosen, as arrays in the user's units: bounds, step limits and grids."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rto_service.optimizers.interfaces import Vector
from rto_service.optimizers.plant_model.gaussian_process import Matrix
from rto_service.problem.variables import Point, Variable, exact

# The trust region's radius is the step limit, but within these shares of a range.
LEAST_RADIUS, GREATEST_RADIUS = 0.1, 0.25
READBACK_ERROR = 0.05  # of a step: a plant this near its setpoints is at them


class Region(NamedTuple):
    low: Vector
    high: Vector

    def holds(self, x: Vector) -> bool:
        return bool(((self.low <= x) & (x <= self.high)).all())

    def meets(self, other: "Region") -> bool:
        return bool(((self.low <= other.high) & (other.low <= self.high)).all())

    def within(self, other: "Region") -> "Region":
        """The overlap; along an axis with none, the nearest face of `other`."""
        return Region(self.low.clip(*other), self.high.clip(*other))


class Space:
    def __init__(self, variables: Mapping[str, Variable]) -> None:
        self.names = list(variables)
        self._variables = each = list(variables.values())
        self._grids = {i: grid for i, v in enumerate(each) if (grid := v.grid)}
        self.bounds = Region(*np.array([(v.nearest(v.low), v.nearest(v.high)) for v in each]).T)
        self.span = self.bounds.high - self.bounds.low
        self.unit: Vector = np.where(self.span > 0, self.span, np.inf)  # a fixed variable adds no distance
        self.max_step = np.array([v.max_step or np.inf for v in each])
        self.resolution = np.array([float(v.grid.step) if v.grid else 0.0 for v in each])
        radius = self.max_step.clip(LEAST_RADIUS * self.span, GREATEST_RADIUS * self.span)
        self.radius: Vector = np.maximum(radius, self.resolution)

    def vector(self, x: Point) -> Vector:
        return np.array([x[name] for name in self.names], dtype=float)

    def point(self, x: Vector) -> Point:
        return dict(zip(self.names, x.tolist(), strict=True))

    def is_at(self, position: Vector, setpoints: Vector) -> bool:
        error = np.abs(position - setpoints)[self.span > 0]
        return bool((error <= READBACK_ERROR * np.minimum(self.radius, self.max_step)[self.span > 0]).all())

    def around(self, x: Vector, radius: Vector) -> Region:
        """The setpoints within `radius` of x; from far outside the bounds, those on the bound."""
        low, high = x - radius, x + radius
        # A sum can round outward.
        low = np.where(x - low > radius, np.nextafter(low, x), low)
        high = np.where(high - x > radius, np.nextafter(high, x), high)
        for i, grid in self._grids.items():
            if np.isfinite(radius[i]):
                centre, reach = exact(x[i]), exact(radius[i])
                low[i], high[i] = sorted(grid.between(centre - reach, centre + reach))
        return Region(low, high).within(self.bounds)

    def on_grid(self, points: Matrix, region: Region) -> Matrix:
        """The nearest setpoints in a region that `around` gave."""
        points = points.clip(*region)
        for i in self._grids:
            values, places = np.unique(points[:, i], return_inverse=True)
            points[:, i] = np.array([self._variables[i].nearest(value) for value in values.tolist()])[places]
        return points

    def nearest(self, x: Vector) -> Vector:
        setpoints: Vector = self.on_grid(x[None], self.bounds)[0]
        return setpoints
