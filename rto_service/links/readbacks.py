"""Where a tags plant says that its setpoints are, and how far that is believed.

A readback that contradicts our setpoint may be a glitch. It is believed once it has stayed for `timeout`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from rto_service.config.loop import VariableConfig
from rto_service.config.tags import Readback
from rto_service.links.signal import Signal
from rto_service.loop.loop import Loop
from rto_service.loop.moves import Move
from rto_service.problem.variables import Point, Span

REPEATS_AT_REST = 3
FIRST_WAIT = 1.0  # seconds that a first readback must last, where no start and no history can confirm it
REVERSIONS = 2  # to one value, before the device is suspected of falling back


@dataclass
class Contradiction:
    since: float
    low: float  # the values seen since then
    high: float


class ReadbackSignal(Signal):
    def __init__(self, name: str, tag: Readback, loop: Loop) -> None:
        super().__init__(name, tag, loop.config.timeout, loop.units)
        self.contradiction: Contradiction | None = None
        self.periodic = False  # it has repeated itself unasked, so silence means that it has gone
        self.on_change = tag.on_change or tag.by_exception
        self.tolerance = (
            _default_tolerance(loop.config.variables[name]) if tag.tolerance is None else tag.tolerance
        )
        self._loop = loop
        self._answers = False  # it has followed a move, so we have seen how it behaves
        self._same = self._unasked = 0  # samples in a row with one value; samples since we last wrote
        self._before: float | None = None  # when the last move was sent
        self._rested: float | None = None  # where it followed that move to
        self._reversions: tuple[float, int] = (math.nan, 0)

    @property
    def step(self) -> float:
        """Where a variable has no step limit, a tenth of its range counts as a step."""
        variable = self._loop.spec.variables.get(self.name)
        return math.inf if variable is None else variable.max_step or (variable.high - variable.low) / 10

    def stale_at(self) -> float:
        return super().stale_at() if self.periodic or self.tag.lifetime is not None else math.inf

    def written(self, *, changed: bool) -> None:
        """A setpoint has gone out. With `changed`, it is a new move's and not a refresh."""
        self._unasked = 0
        if changed:
            self._before, self._rested = self.believed(self.time), None

    def believed(self, now: float) -> float | None:
        return None if self.contradiction or self.fault(now) else self.value

    def has_followed(self, move: Move) -> bool:
        value, setpoint = self.value if self.has_spoken else self.retained, move.x[self.name]
        if self.contradiction:
            return False
        if value is None:
            return (
                self.on_change
                and not self.has_spoken
                and move.origin.covers(self.name, setpoint, self.tolerance)
            )
        # A controller may round or clamp: it has moved, and come to rest somewhere else.
        moved = self._before is not None and abs(value - self._before) > self.tolerance
        if abs(value - setpoint) <= self.tolerance or (moved and self._same >= REPEATS_AT_REST):
            self._rested, self._answers = value if self._rested is None else self._rested, True
            return True
        return False

    def review(self, now: float) -> None:
        """Begins, extends or ends a contradiction."""
        if now >= self.at_rest_at():
            self._same = REPEATS_AT_REST
        if (value := self.value) is None:
            self.contradiction = None if self.has_spoken and not self.contradiction else self._restarted(now)
        elif not self._contradicts(value):
            self.contradiction = None
        elif (run := self.contradiction) and max(run.high, value) - min(run.low, value) <= self.step / 2:
            run.low, run.high = min(run.low, value), max(run.high, value)
        else:
            self.contradiction = Contradiction(now, value, value)

    def at_rest_at(self) -> float:
        """By exception, a readback that was rounded or clamped shows by its silence that it has stopped."""
        resting = self.tag.by_exception and self.value is not None and self._same < REPEATS_AT_REST
        return self.time + self._patience / 2 if resting else math.inf

    def confirmed_at(self) -> float:
        if self.contradiction is None or self.value is None:
            return math.inf
        timeout = self._loop.config.timeout
        return self.contradiction.since + (timeout if self._has_setpoint else min(timeout, FIRST_WAIT))

    def confirm(self, now: float) -> Span | None:
        """Where somebody else has put the variable, once that is sure."""
        run, due = self.contradiction, self.confirmed_at()
        if run is None or now < due or (self.heard < due and not self._is_silent_when_steady()):
            return None
        self.contradiction = self._rested = None
        return run.low, run.high

    def obstacle(self, now: float, connected: float) -> str | None:
        """Why nothing may be written."""
        name, position = self.name, self._loop.position
        if self.contradiction and self.value is not None and self._has_setpoint:
            ours = "the last setpoint" if position.put_there or self._loop.observations.count else "start"
            return (
                f"the readback of {name} on {self.tag.place} says {self.value:g}, but {ours} is "
                f"{position.setpoint[name]:g}; nothing is written until it comes back, or stays for "
                f"{self._loop.config.timeout:g} s"
            )
        if self.believed(now) is not None:
            return None
        # It may stay silent until we move. One that says something unreadable is not silent.
        if self._has_setpoint and not (self.has_spoken or self.periodic or self.contradiction):
            if self.retained is None and now >= connected + self._loop.config.timeout:
                return None
            if self.retained is not None and position.covers(name, self.retained, self.tolerance):
                return None
        why = self.fault(now) or "it must first last for a moment"
        return f"waiting for the readback of {name} on {self.tag.place}: {why}"

    def warnings(self) -> Iterator[str]:
        place, count = self._reversions
        if count >= REVERSIONS:
            yield f"keeps reverting to {place:g}; if the device needs its setpoint repeated, set `refresh`"

    @property
    def _has_setpoint(self) -> bool:
        return self.name in self._loop.position.spans

    def _use(self, value: float, taken: float) -> None:
        self._same = self._same + 1 if value == self.value else 1
        self._unasked += 1
        self.periodic |= not self.on_change and min(self._same, self._unasked) > REPEATS_AT_REST
        if self._has_left(value) and self.value is not None and not self._has_left(self.value):
            place, count = self._reversions
            self._reversions = value, count + 1 if abs(value - place) <= self.tolerance else 1
        super()._use(value, taken)

    def _is_silent_when_steady(self) -> bool:
        """If not, a value that is followed by silence may be a glitch and then an outage."""
        known = self.on_change or self.tag.valid_for is not None or self.retained is not None or self._answers
        return not self.periodic and (known or not self._has_setpoint)

    def _restarted(self, now: float) -> Contradiction | None:
        """A bad sample or a reconnection ends no contradiction, but its time starts again."""
        return self.contradiction and Contradiction(now, self.contradiction.low, self.contradiction.high)

    def _has_left(self, value: float) -> bool:
        """Whether it had followed our setpoint, and has now gone elsewhere."""
        if self._rested is None or not self._has_setpoint:
            return False
        low, high = sorted((self._rested, self._loop.position.setpoint[self.name]))
        return not low - self.tolerance <= value <= high + self.tolerance

    def _contradicts(self, value: float) -> bool:
        position = self._loop.position
        if not self._has_setpoint or (self._loop.config.on_override == "pause" and self._has_left(value)):
            return True
        far = abs(value - position.setpoint[self.name]) > self.step + self.tolerance
        return (
            far and not self._loop.config.advisory and not position.covers(self.name, value, self.tolerance)
        )


def _default_tolerance(variable: VariableConfig) -> float:
    """0.1% of the range, or half of the grid's step."""
    step = variable.resolution or (0.0 if variable.decimals is None else 10.0**-variable.decimals)
    high, low = variable.high or 0.0, variable.low or 0.0
    return max(0.001 * (high - low), step / 2, 1e-6 * abs(high))


def believed(readbacks: dict[str, ReadbackSignal], now: float) -> Point:
    return {name: value for name, each in readbacks.items() if (value := each.believed(now)) is not None}
