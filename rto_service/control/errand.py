"""A walk to a named point: the estimate, the start, or the last safe point."""

import math
from collections.abc import Mapping

from rto_service.control.events import Move, Point, Purpose
from rto_service.control.guard import Guard
from rto_service.control.spec import Axis

TRIES = 5  # moves in a row that bring the plant no nearer
NEARER = 0.1  # steps
THERE = 0.5


class Errand:
    def __init__(self, purpose: Purpose, place: str, target: Point) -> None:
        self.purpose = purpose
        self.place = place  # the target in words
        self._target = target
        self._nearest = math.inf
        self._tries = 0

    def next_point(self, guard: Guard, axes: Mapping[str, Axis]) -> Point:
        """As far along the straight line as the step limits allow."""
        goal = self._goal(axes)
        here = goal | guard.last
        steps = _steps(here, goal, {name: axis for name, axis in axes.items() if axis.max_step})
        return goal if steps <= 1 else {name: here[name] + (goal[name] - here[name]) / steps for name in axes}

    def is_last(self, move: Move, axes: Mapping[str, Axis]) -> bool:
        return move.purpose is self.purpose and move.x == self._goal(axes)

    def ending(self, move: Move, reached: Point | None, axes: Mapping[str, Axis]) -> str | None:
        """Where the errand has left the plant, if this move ends it. `reached` is None if nobody knows."""
        if move.purpose is not self.purpose:
            return None
        left = math.inf if reached is None else _steps(reached, self._goal(axes), axes)
        if left <= THERE and self.is_last(move, axes):
            return f"at {self.place}"
        if left < self._nearest - NEARER:
            self._nearest, self._tries = left, 0
            return None
        self._tries += 1
        if self._tries < TRIES:
            return None
        if reached is None:
            return f"perhaps short of {self.place}, since it does not answer"
        return f"short of {self.place}, since it does not follow"

    def _goal(self, axes: Mapping[str, Axis]) -> Point:
        return Guard().admit({name: self._target.get(name, axis.home) for name, axis in axes.items()}, axes)


def _steps(here: Point, there: Point, axes: Mapping[str, Axis]) -> float:
    """Where a variable has no step limit, a tenth of its range counts as a step."""
    sizes = {name: axis.max_step or (axis.high - axis.low) / 10 for name, axis in axes.items()}
    return max(
        (abs(there[name] - here.get(name, there[name])) / size for name, size in sizes.items() if size),
        default=0.0,
    )
