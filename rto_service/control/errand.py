"""A walk to a named point: the estimate, the start, or the last safe point."""

from collections.abc import Mapping

from rto_service.control.events import Move, Point, Purpose
from rto_service.control.guard import Guard
from rto_service.control.spec import Axis


class Errand:
    def __init__(self, purpose: Purpose, place: str, target: Point) -> None:
        self.purpose = purpose
        self.place = place  # the target in words
        self._target = target
        self._reached: Point | None = None

    def next_point(self, guard: Guard, axes: Mapping[str, Axis]) -> Point:
        """As far along the straight line as the step limits allow."""
        goal = self._goal(axes)
        here = goal | guard.last
        steps = max(
            (abs(goal[name] - here[name]) / axis.max_step for name, axis in axes.items() if axis.max_step),
            default=0.0,
        )
        return goal if steps <= 1 else {name: here[name] + (goal[name] - here[name]) / steps for name in axes}

    def is_last(self, move: Move, axes: Mapping[str, Axis]) -> bool:
        return move.purpose is self.purpose and move.x == self._goal(axes)

    def outcome(self, measured: Move, axes: Mapping[str, Axis]) -> str | None:
        """How the errand ended, if this move has ended it."""
        if self.is_last(measured, axes):
            return f"at {self.place}"
        if measured.purpose is self.purpose:
            if measured.x == self._reached:
                return f"short of {self.place}: the plant does not follow"
            self._reached = measured.x
        return None

    def _goal(self, axes: Mapping[str, Axis]) -> Point:
        return Guard().admit({name: self._target.get(name, axis.home) for name, axis in axes.items()}, axes)
