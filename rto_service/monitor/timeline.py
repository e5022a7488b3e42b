"""A history's events, added up: time in each state, crashes, commands."""

import contextlib
import heapq
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable

from pydantic import ValidationError

from rto_service.journal.reader import EventRecord
from rto_service.monitor.plots import Spell
from rto_service.protocol import LoopInfo, State

KEPT = 200  # commands, changes of state, and spells


class Timeline:
    """`last_sign(time)` is when the loop last wrote anything but an event before that time."""

    def __init__(self, events: Iterable[EventRecord], last_sign: Callable[[float], float]) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.changes: deque[tuple[float, str, str]] = deque(maxlen=KEPT)  # time, state, reason
        self.commands: deque[EventRecord] = deque(maxlen=KEPT)
        self.ignored: Counter[str] = Counter()
        self.counts: Counter[str] = Counter()  # events of each kind
        self.crashes = 0
        self.info: LoopInfo | None = None
        self.state: str | None = None
        self.start: float | None = None
        self._since = self._latest = 0.0
        self._longest: list[tuple[float, float, str]] = []
        self._last_sign = last_sign
        for event in events:
            self._take(event)
        self.end = max(self._latest, last_sign(float("inf")))
        self._close(self.end)

    @property
    def spells(self) -> list[Spell]:
        """The longest spells without tracking."""
        return sorted((start, start + length, state) for length, start, state in self._longest)

    def _take(self, event: EventRecord) -> None:
        time, kind, detail = event
        self.counts[kind] += 1
        if kind == "started":
            self._restart(time)
        elif kind == "state":
            self._enter(time, str(detail.get("state")), str(detail.get("reason") or ""))
        elif kind == "command":
            self.commands.append(event)
        elif kind == "ignored":
            self.ignored[str(detail.get("cause"))] += detail.get("count", 1)
        elif kind == "info":
            with contextlib.suppress(ValidationError):
                self.info = LoopInfo.model_validate(detail)
        self.start = time if self.start is None else min(self.start, time)
        self._latest = time

    def _restart(self, time: float) -> None:
        if self.state == State.STOPPED or (self.state is None and self.counts["started"] == 1):
            return
        self.crashes += 1
        died = max(self._latest, self._last_sign(time))
        self._enter(died, State.LOST, "the service ended without stopping; this is its last record")

    def _enter(self, time: float, state: str, reason: str) -> None:
        self.changes.append((time, state, reason))
        if state != self.state:
            self._close(time)
            self.state, self._since = state, time

    def _close(self, time: float) -> None:
        if self.state is None:
            return
        length = max(0.0, time - self._since)  # the wall clock may have been set back
        self.seconds[self.state] += length
        if self.state != State.TRACKING:
            heapq.heappush(self._longest, (length, self._since, self.state))
            if len(self._longest) > KEPT:
                heapq.heappop(self._longest)
