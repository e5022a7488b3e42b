"""One tag over time."""

import math
import statistics
from collections import deque
from typing import Any

from rto_service.config.tags import Measurement, Tag
from rto_service.control.events import Cause
from rto_service.control.steady import Trend
from rto_service.links.payloads import AbsentError, NoReadingError, Payload, read_number

REPEATS_AT_REST = 3
BAD_SPELL = 2.0  # seconds of bad values, at least, before a tag's earlier readings are stale


class Signal:
    """A tag's newest live value."""

    def __init__(self, tag: Tag) -> None:
        self.tag = tag
        self.reset()

    def reset(self) -> None:
        self.value: float | None = None
        self.time = -math.inf
        self.retained: float | None = None  # of unknown age, so never a reading
        self.trouble = "no message came"
        self.has_spoken = False  # anything but a readable retained message
        self._stamp: Any = None
        self._repeats = 0

    @property
    def at_rest(self) -> bool:
        return self._repeats >= REPEATS_AT_REST

    def take(self, payload: Payload, retained: bool, now: float) -> float | None:
        """The message's value, if it is a fresh and good one."""
        try:
            value = read_number(self.tag, payload)
            stamp = payload.search(self.tag.timestamp) if self.tag.timestamp else None
        except NoReadingError as error:
            self.trouble, self.has_spoken = str(error), True
            if not isinstance(error, AbsentError):
                self.value = None
            return None
        repeated, self._stamp = stamp is not None and stamp == self._stamp, stamp
        if retained:
            self.retained, self.trouble = value, "only a retained message came, which is of unknown age"
            if value != self.value:
                self.value = None  # it changed while we were not connected
            return None
        self.has_spoken = True
        if repeated:
            self.trouble = "its timestamp does not advance"
        else:
            self._repeats = self._repeats + 1 if value == self.value else 1
            self.value, self.time, self.trouble = value, now, "no new message came"
            return value
        return None


class Gauge(Signal):
    """A measurement: after each move it settles, comes to a steady state, and is averaged."""

    def __init__(self, tag: Measurement, settle: float, average: int) -> None:
        super().__init__(tag)
        self._tolerance = tag.steady
        self._valid_for = tag.valid_for
        self._window = settle / 4 if tag.window is None else tag.window
        self._average = average
        self.restart(math.inf, math.inf)

    def restart(self, moved: float, settled: float) -> None:
        """Only readings from the time `settled` on will be averaged."""
        self._moved, self._settled = moved, settled
        self._fresh: deque[float] = deque(maxlen=self._average)
        self._trend = Trend(self._window, self._average)

    def take(self, payload: Payload, retained: bool, now: float) -> float | None:
        value = super().take(payload, retained, now)
        if value is not None:
            if now >= self._settled:
                self._fresh.append(value)
            if self._tolerance is not None:
                self._trend.add(now, value)
        return value

    def result(self, now: float) -> float | tuple[Cause, str]:
        """The value to use, or why there is none yet."""
        if self._valid_for is not None and self.value is not None:
            if now - self.time > self._valid_for:
                return Cause.MISSING, f"is stale: nothing came for {self._valid_for:g} s"
            if now >= self.quiet_at():
                return self.value
        if self.value is None and self._fresh and now - self.time > max(self._window, BAD_SPELL):
            return Cause.MISSING, f"has gone bad: {self.trouble}"
        if len(self._fresh) < self._average:
            return Cause.MISSING, f"has {len(self._fresh)} of {self._average} fresh readings: {self.trouble}"
        if self._tolerance is not None:
            change = self._trend.change()
            if change is None:
                return Cause.UNSTEADY, "has too few readings to tell a steady state"
            if abs(change) > self._tolerance:
                return (
                    Cause.UNSTEADY,
                    f"is not steady: it changes by {change:.3g}, and steady = {self._tolerance:g}",
                )
        return statistics.fmean(self._fresh)

    def quiet_at(self) -> float:
        """When a sender that publishes on change will have been silent long enough to be steady."""
        if self._valid_for is None:
            return math.inf
        return max(self.time, self._moved) + min(self._window, self._valid_for / 2)
