"""The link to a plant that takes setpoints and streams measurements.

A move goes: write the setpoints, wait for the readbacks, hold for `settle`, wait for a steady state, average.
"""

import contextlib
import math
from collections import defaultdict
from dataclasses import dataclass, replace

from rto_service.config.loop import LoopConfig
from rto_service.control.events import Cause, Event, Failed, Glimpsed, Measured, Move, Outcome, Point
from rto_service.control.guard import Guard
from rto_service.links import Whereabouts
from rto_service.links.payloads import Payload, write_setpoint
from rto_service.links.readbacks import Readbacks
from rto_service.links.signal import Gauge, Signal

ACL_HINT = "is it published, and does the broker's ACL let this user read it?"


@dataclass
class Visit:
    """The move that is out."""

    move: Move
    before: Point  # the readbacks when it was sent
    deadline: float
    applied: Point | None = None  # once the readbacks have come
    settled: float = math.inf


class TagsLink:
    def __init__(self, config: LoopConfig) -> None:
        self._config = config
        self._objective = config.formula(config.objective or "")
        self._limits = {name: config.formula(limit.formula or name) for name, limit in config.limits.items()}
        self._hard = [
            name for name, limit in config.limits.items() if (limit.trip_min, limit.trip_max) != (None, None)
        ]
        self.gauges = {
            name: Gauge(tag, config.settle, config.average) for name, tag in config.measurements.items()
        }
        self.readbacks = Readbacks(config.variables)
        self._signals: dict[str, list[Signal]] = defaultdict(list)
        for signal in (*self.gauges.values(), *self.readbacks.signals.values()):
            self._signals[signal.tag.topic].append(signal)
        self.topics = list(self._signals)
        self._visit: Visit | None = None
        self._setpoints: Point = {}

    def connected(self, now: float) -> None:
        for signal in self.readbacks.signals.values():
            signal.reset()
        self.readbacks.patience = now + self._config.timeout

    def locate(self, guard: Guard, now: float) -> Whereabouts:
        return self.readbacks.locate(guard, now)

    def begin(self, move: Move, now: float, wall_time: float) -> list[tuple[str, bytes]]:
        self._visit = Visit(move, self.readbacks.live(), deadline=now + self._config.timeout)
        self._setpoints = move.x
        self._follow_readbacks(self._visit, now)
        variables = self._config.variables
        return [(each.topic or "", write_setpoint(each, move.x[name])) for name, each in variables.items()]

    def abandon(self, id: str) -> Point | None:
        visit, self._visit = self._visit, None
        return self._confirmed(visit) if visit else None

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> list[Event]:
        message = Payload(payload)
        fresh = [signal.take(message, retained, now) is not None for signal in self._signals[topic]]
        if not any(fresh):
            return []
        if self._visit:
            self._follow_readbacks(self._visit, now)
        return [self._glimpse(), *self.poll(now)]

    def poll(self, now: float) -> list[Event]:
        visit = self._visit
        if visit is None or now < min(visit.settled, visit.deadline):
            return []
        outcome = self._read(visit, visit.applied, now) if visit.applied else self._no_readback(visit)
        if outcome is None:
            return []
        self._visit = None
        return [replace(outcome, applied=self._confirmed(visit)) if isinstance(outcome, Failed) else outcome]

    def next_poll(self, now: float) -> float:
        times = [self.readbacks.patience]
        if visit := self._visit:
            times += [visit.settled, *(gauge.quiet_at() for gauge in self.gauges.values())]
        return min([time for time in times if time > now] + [visit.deadline if visit else math.inf])

    def compute(self, values: Point) -> tuple[float, Point]:
        """The objective and the outputs, from measurements and variables. Raises ValueError."""
        outputs = {name: values[name] for name in self.gauges}
        for name, formula in (*self._limits.items(), ("", self._objective)):
            try:
                outputs[name] = formula.evaluate(values)
            except ValueError as error:
                raise ValueError(
                    f"{f'the limit {name}' if name else 'the objective'} has no value: {error}"
                ) from None
        return outputs.pop(""), outputs

    def _follow_readbacks(self, visit: Visit, now: float) -> None:
        """Starts the hold once every readback has come, and again if one then moves on."""
        if visit.applied is None:
            if self.readbacks.lagging(visit.move.x, visit.before):
                return
            visit.deadline = now + self._config.settle + self._config.timeout
        elif not self.readbacks.have_left(visit.applied):
            return
        visit.applied, visit.settled = visit.move.x | self.readbacks.live(), now + self._config.settle
        for gauge in self.gauges.values():
            gauge.restart(now, visit.settled)

    def _confirmed(self, visit: Visit) -> Point | None:
        """Where a move without a reading has left the plant, if the readbacks vouch for every variable."""
        live = self.readbacks.live()
        return live if visit.applied and live.keys() == visit.move.x.keys() else None

    def _no_readback(self, visit: Visit) -> Failed:
        name = self.readbacks.lagging(visit.move.x, visit.before) or next(iter(self.readbacks.signals))
        signal = self.readbacks.signals[name]
        found = f"{signal.trouble}; {ACL_HINT}"
        if signal.value is not None:
            found = f"it says {signal.value:g}; if the controller rounds, raise the readback's tolerance"
        why = (
            f"the readback of {name} on {signal.tag.topic} did not reach {visit.move.x[name]:g} "
            f"in {self._config.timeout:g} s: {found}"
        )
        return Failed(visit.move.id, Cause.READBACK, why)

    def _read(self, visit: Visit, applied: Point, now: float) -> Outcome | None:
        id = visit.move.id
        if now < visit.settled:
            return Failed(
                id, Cause.READBACK, f"the readbacks of {', '.join(self.readbacks.signals)} keep moving"
            )
        values, lacking = {}, []
        for name, gauge in self.gauges.items():
            result = gauge.result(now)
            if not isinstance(result, tuple):
                values[name] = result
            elif now < visit.deadline:
                return None
            else:
                lacking.append((result[0], f"{name} on {gauge.tag.topic} {result[1]}"))
        if lacking:
            cause = lacking[0][0]
            why = "; ".join([text for _, text in lacking[:5]] + [ACL_HINT] * (cause is Cause.MISSING))
            return Failed(id, cause, f"no reading in {self._config.timeout:g} s: {why}")
        applied = applied | self.readbacks.live()
        try:
            value, outputs = self.compute(applied | values)
        except ValueError as error:
            return Failed(id, Cause.NON_FINITE, str(error), values)
        return Measured(id, value, outputs, None if applied == visit.move.x else applied)

    def _glimpse(self) -> Glimpsed:
        outputs = {name: gauge.value for name, gauge in self.gauges.items() if gauge.value is not None}
        values = self._setpoints | self.readbacks.live() | outputs
        for name in self._hard:
            if self._limits[name].names <= values.keys():
                with contextlib.suppress(ValueError):
                    outputs[name] = self._limits[name].evaluate(values)
        return Glimpsed(outputs)
