"""The link to a plant that takes setpoints and streams measurements.

A move goes: write the setpoints, wait for the readbacks, hold for `settle`, wait for a steady state, average.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from rto_service.config.loop import LoopConfig
from rto_service.links.formats import Input, Sample
from rto_service.links.readbacks import Readbacks
from rto_service.links.settling import MeasuredSignal
from rto_service.links.signal import Signal
from rto_service.loop.guard import Position
from rto_service.loop.moves import (
    Cause,
    Event,
    Failed,
    LiveOutputs,
    Located,
    Measured,
    Move,
    Outcome,
    Purpose,
)
from rto_service.problem.definition import Observation
from rto_service.problem.variables import Point

ACL_HINT = "is it published, and does the broker's ACL let this user read it?"


class TagsLink:
    silence = Cause.MISSING

    def __init__(self, config: LoopConfig, position: Position, open_moves: Mapping[str, Move]) -> None:
        self._config = config
        self._open = open_moves  # one at most
        self._measurements = {
            name: MeasuredSignal(tag, config.settle, config.average)
            for name, tag in config.measurements.items()
        }
        self._readbacks = Readbacks(config.variables, position)
        self.signals: dict[str, Signal] = {**self._measurements, **self._readbacks.signals}
        # Of the open move:
        self._before: Point = {}  # the readbacks when it was sent
        self._applied: Point | None = None  # once the readbacks have come
        self._settled = self._deadline = math.inf

    @property
    def _move(self) -> Move | None:
        return next(iter(self._open.values()), None)

    def connected(self, now: float) -> None:
        for signal in self._readbacks.signals.values():
            signal.reset()
        self._readbacks.patience = now + self._config.timeout

    def locate(self, now: float) -> Located:
        return self._readbacks.locate(now)

    def begin(self, move: Move) -> None:
        self._before, self._applied = self._readbacks.live(), None
        self._settled, self._deadline = math.inf, move.sent + self._config.timeout
        self._follow_readbacks(move, move.sent)

    def abandon(self, move: Move, why: str) -> Failed:
        return Failed(move, Cause.ABANDONED, why, applied=self._confirmed(move))

    def cut_short(self) -> list[Event]:
        """A reading could take hours. Only a ramp needs one, to pace its next step."""
        if (move := self._move) is None or (
            move.purpose in (Purpose.RETREAT, Purpose.STOP) and not move.ends_ramp
        ):
            return []
        return [replace(self.abandon(move, "not waited for: the service stopped"), written=True)]

    def receive(self, inputs: Sequence[Input], now: float) -> list[Event]:
        taken = [self.signals[each.name].take(each, now) for each in inputs if isinstance(each, Sample)]
        if all(value is None for value in taken):
            return []
        if move := self._move:
            self._follow_readbacks(move, now)
        live = {name: each.value for name, each in self._measurements.items() if each.value is not None}
        return [LiveOutputs(live, self._readbacks.live()), *self.poll(now)]

    def poll(self, now: float) -> list[Event]:
        if (move := self._move) is None or now < min(self._settled, self._deadline):
            return []
        outcome = self._read(move, self._applied, now) if self._applied else self._no_readback(move)
        if isinstance(outcome, Failed):
            return [replace(outcome, applied=self._confirmed(move))]
        return [outcome] if outcome else []

    def next_poll(self, now: float) -> float:
        times = [self._readbacks.patience]
        if self._open:
            times += [self._settled, *(signal.quiet_at() for signal in self._measurements.values())]
        return min([time for time in times if time > now] + [self._deadline if self._open else math.inf])

    def _follow_readbacks(self, move: Move, now: float) -> None:
        """Starts the hold once every readback has come, and again if one then moves on."""
        if self._applied is None:
            if self._readbacks.lagging(move, self._before):
                return
            self._deadline = now + self._config.settle + self._config.timeout
        elif not self._readbacks.have_left(self._applied):
            return
        self._applied, self._settled = move.x | self._readbacks.live(), now + self._config.settle
        for signal in self._measurements.values():
            signal.restart(now, self._settled)

    def _confirmed(self, move: Move) -> Point | None:
        """Where a move without a reading has left the plant, if the readbacks vouch for every variable."""
        live = self._readbacks.live()
        return live if self._applied and live.keys() == move.x.keys() else None

    def _no_readback(self, move: Move) -> Failed:
        name = self._readbacks.lagging(move, self._before) or next(iter(self._readbacks.signals))
        signal = self._readbacks.signals[name]
        found = f"{signal.trouble}; {ACL_HINT}"
        if signal.value is not None:
            found = f"it says {signal.value:g}; if the controller rounds, raise the readback's tolerance"
        why = (
            f"the readback of {name} on {signal.tag.topic} did not reach {move.x[name]:g} "
            f"in {self._config.timeout:g} s: {found}"
        )
        return Failed(move, Cause.READBACK, why)

    def _read(self, move: Move, applied: Point, now: float) -> Outcome | None:
        if now < self._settled:
            why = f"the readbacks of {', '.join(self._readbacks.signals)} keep moving"
            return Failed(move, Cause.READBACK, why)
        values, lacking = {}, []
        for name, signal in self._measurements.items():
            result = signal.result(now)
            if not isinstance(result, tuple):
                values[name] = result
            elif now < self._deadline:
                return None
            else:
                lacking.append((result[0], f"{name} on {signal.tag.topic} {result[1]}"))
        if lacking:
            cause = lacking[0][0]
            why = "; ".join([text for _, text in lacking[:5]] + [ACL_HINT] * (cause is Cause.MISSING))
            return Failed(move, cause, f"no reading in {self._config.timeout:g} s: {why}")
        return Measured(move, Observation(applied | self._readbacks.live(), values, {}, now))
