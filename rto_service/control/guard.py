"""The last guard: every setpoint passes through `Guard.admit` before it is published."""

import math
from collections.abc import Container, Mapping

from rto_service.control.events import Point
from rto_service.control.spec import Axis
from rto_service.rounding import exact, round_down, round_up

Span = tuple[float, float]


class Guard:
    """Knows, for each variable, the span in which the plant's setpoint may be.

    A move without an answer may or may not have happened, so the span covers both ends, and the next
    setpoint is within `max_step` of all of it.
    """

    def __init__(self, spans: Mapping[str, Span] | None = None, last: Point | None = None) -> None:
        self.spans = dict(spans or {})
        self.last = dict(last or {})  # the newest setpoint

    def admit(self, wanted: Point, axes: Mapping[str, Axis]) -> Point:
        """The nearest allowed point. If new bounds have left the plant outside, a step toward them."""
        return {name: self._admit(name, wanted[name], axis) for name, axis in axes.items()}

    def sent(self, x: Point) -> None:
        for name, value in x.items():
            low, high = self.spans.get(name, (value, value))
            self.spans[name] = (min(low, value), max(high, value))
        self.last |= x

    def place(self, x: Point) -> None:
        """The plant is known to be here."""
        self.spans |= {name: (value, value) for name, value in x.items()}
        self.last |= x

    def keep(self, names: Container[str]) -> None:
        self.spans = {name: span for name, span in self.spans.items() if name in names}
        self.last = {name: value for name, value in self.last.items() if name in names}

    def confirm(self, sent: Point, applied: Point | None, axes: Mapping[str, Axis]) -> None:
        """A move was answered. A plant that went elsewhere narrows the next step, and never widens it."""
        self.place(sent)
        for name, value in (applied or {}).items():
            if name in axes:
                value = _clip(value, self._reach(name, axes[name]))
                self.spans[name] = (min(sent[name], value), max(sent[name], value))

    def covers(self, name: str, value: float, tolerance: float) -> bool:
        low, high = self.spans.get(name, (math.inf, -math.inf))
        return low - tolerance <= value <= high + tolerance

    def out_of_reach(self, axes: Mapping[str, Axis]) -> str | None:
        """A variable that one step cannot bring within its bounds."""
        for name, axis in axes.items():
            if not axis.low <= self._admit(name, self.last.get(name, axis.low), axis) <= axis.high:
                return name
        return None

    def _admit(self, name: str, wanted: float, axis: Axis) -> float:
        bounds = (axis.low, axis.high)
        if axis.decimals is not None:
            wanted = round(wanted, axis.decimals)
            bounds = (round_up(exact(axis.low), axis.decimals), round_down(exact(axis.high), axis.decimals))
        return _clip(_clip(wanted, bounds), self._reach(name, axis))

    def _reach(self, name: str, axis: Axis) -> Span:
        if axis.max_step is None or name not in self.spans:
            return (-math.inf, math.inf)
        low, high = _within_a_step(self.spans[name], axis.max_step, axis.decimals)
        if low > high:  # max_step has shrunk below our doubt: keep it to the newest setpoint
            return _within_a_step((self.last[name], self.last[name]), axis.max_step, axis.decimals)
        return low, high


def _within_a_step(span: Span, step: float, decimals: int | None) -> Span:
    low, high = span
    if decimals is not None:
        return round_up(exact(high) - exact(step), decimals), round_down(exact(low) + exact(step), decimals)
    least, most = high - step, low + step
    while high - least > step:  # the sums were rounded outward
        least = math.nextafter(least, math.inf)
    while most - low > step:
        most = math.nextafter(most, -math.inf)
    return least, most


def _clip(value: float, span: Span) -> float:
    return min(max(value, span[0]), span[1])
