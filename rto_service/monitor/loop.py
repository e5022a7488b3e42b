"""What a monitor knows of one loop. No I/O: messages and the time come in as arguments."""

import math
from bisect import bisect_left
from collections import deque
from datetime import UTC, datetime
from typing import NamedTuple

from rto_service.monitor.trend import Trend, named
from rto_service.monitor.words import duration
from rto_service.protocol import (
    MAX_TEXT,
    ColonyMessage,
    EndedMove,
    EstimateMessage,
    LoopInfo,
    SamplesMessage,
    State,
    Status,
    Truth,
)

SILENT = "silent"  # the heartbeat has stopped
UNKNOWN = "unknown"  # the broker is out of reach, or holds no status
NOT_RUNNING = (SILENT, UNKNOWN, State.STOPPED, State.LOST)
RATE_WINDOW = 5.0  # seconds
CLOCK_TOLERANCE = 2.0  # seconds; a smaller difference between two clocks is taken for delay


class Condition(NamedTuple):
    state: str
    reason: str


class Loop:
    def __init__(self, name: str) -> None:
        self.name = name
        self.info: LoopInfo | None = None
        self.status: Status | None = None
        self.estimate: EstimateMessage | None = None
        self.truth: Truth | None = None
        self.colony: ColonyMessage | None = None
        self.readings = Trend()
        self.failures = Trend()
        self.estimates = Trend()
        self.truths = Trend()
        self.errors = Trend()
        self.states: deque[tuple[float, str]] = deque(maxlen=200)  # each with the time when it began
        self.failed = 0
        self.last_failure = ""
        self.version = 0  # grows with each change to the plots
        self._heard: float | None = None  # when the status was sent, by our clock
        self._resumed = 0.0  # when the last spell without moves ended
        self._skew = 0.0  # our clock less the service's

    def take_status(self, status: Status, now: float, retained: bool) -> None:
        if self._heard is not None and self.condition(now).state == SILENT:
            self._enter(SILENT, max(self._heard, self.states[-1][0]))
        self.status, self._heard = status, now
        if status.time and retained:
            self._heard = self._our_time(status.time, now)
        elif status.time and status.state is not State.LOST:  # a will bears the time of the start
            skew = now - _seconds(status.time)
            self._skew = skew if abs(skew) > CLOCK_TOLERANCE else 0.0
        self._enter(status.state, now)

    def take_estimate(self, estimate: EstimateMessage | None, now: float) -> None:
        if estimate == self.estimate:
            return  # the retained copy, after a reconnect
        self.estimate = estimate
        if estimate is None:
            for trend in (self.estimates, self.errors):
                trend.add(now, {})  # breaks the line
            return
        row = {"value": estimate.value, "count": min(abs(estimate.evaluations), 2**53)}
        self.estimates.add(self._our_time(estimate.time, now), row | named("x", estimate.x))
        self._note_error(now)

    def take_samples(self, samples: SamplesMessage, now: float) -> None:
        for sample in samples.samples:
            time = self._our_time(sample.time, now)
            if sample.value is None:
                self.failed += 1
                self.last_failure = (sample.error or "")[:MAX_TEXT]
                self.failures.add(time, {})
            else:
                self.readings.add(
                    time, {"value": sample.value, **named("x", sample.x), **self._limited(sample)}
                )

    def take_truth(self, truth: Truth | None, now: float) -> None:
        self.truth = truth
        self.version += 1
        if truth:
            self.truths.add(now, {"value": truth.value, **named("x", truth.x)})
        self._note_error(now)

    def lose_sight(self, now: float) -> None:
        self._heard = None
        self._enter(UNKNOWN, now)

    def condition(self, now: float) -> Condition:
        """The status, for as long as it can be believed."""
        status = self.status
        if status is None:
            return Condition(UNKNOWN, "the loop has published no status")
        reason = status.reason[:MAX_TEXT]
        if status.state == State.LOST:
            return Condition(status.state, reason or "the service died or lost its connection")
        if status.state == State.STOPPED:
            return Condition(status.state, reason)
        if self._heard is None:
            return Condition(UNKNOWN, "no status since the broker came back; is the service running?")
        quiet = abs(now - self._heard)
        if quiet > 2 * status.heartbeat + 1:
            return Condition(SILENT, f"no heartbeat for {duration(quiet)}; it was {status.state}")
        return Condition(status.state, reason)

    def age(self, now: float) -> float | None:
        """Seconds since the newest reading behind the estimate."""
        return now - self._our_time(self.estimate.time, now) if self.estimate else None

    def rate(self, now: float) -> float | None:
        """Evaluations a second, over the last few seconds or, on a slow plant, the last few readings."""
        times, counts = self.estimates.recent.times, self.estimates.recent.columns.get("count")
        if not counts:
            return None
        last = first = len(times) - 1
        oldest = bisect_left(times, self._resumed)
        while first > oldest and (times[last] - times[first] < RATE_WINDOW or last - first < 3):
            first -= 1
        made, span = counts[last] - counts[first], times[last] - times[first]
        if not (made > 0 and span > 0):
            return None
        overdue = now - times[last] - span / (last - first)
        return made / (span + max(0.0, overdue))

    @property
    def error(self) -> float | None:
        """From the estimate to the true optimum: the root mean square, in shares of each variable's range."""
        if not (self.info and self.estimate and self.truth):
            return None
        shares = [
            (self.estimate.x[name] - self.truth.x[name]) / (variable.high - variable.low)
            for name, variable in self.info.variables.items()
            if variable.high > variable.low and name in self.estimate.x and name in self.truth.x
        ]
        return math.hypot(*shares) / math.sqrt(len(shares)) if shares else None

    def _limited(self, sample: EndedMove) -> dict[str, float]:
        limits = self.info.limits if self.info else {}
        outputs = {name: value for name, value in (sample.outputs or {}).items() if name in limits}
        return named("out", outputs) | named("min", outputs) | named("max", outputs) if outputs else {}

    def _note_error(self, now: float) -> None:
        if (error := self.error) is not None:
            self.errors.add(now, {"error": error})

    def _enter(self, state: str, now: float) -> None:
        before = self.states[-1][1] if self.states else None
        if before == state:
            return
        if before not in (None, State.TRACKING, State.AWAITING_APPROVAL):
            self._resumed = now
        self.states.append((now, state))
        self.version += 1

    def _our_time(self, time: datetime, now: float) -> float:
        return min(now, max(0.0, _seconds(time) + self._skew))


def _seconds(time: datetime) -> float:
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
