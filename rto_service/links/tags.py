"""The link to a plant that takes setpoints and streams measurements.

A move goes: write the setpoints, wait for the readbacks, hold for `settle`, wait for a steady state, average.
"""

import contextlib
import math
from collections import defaultdict
from dataclasses import dataclass

from rto_service.config.loop import LoopConfig, VariableConfig
from rto_service.control.events import Cause, Event, Failed, Glimpsed, Measured, Move, Outcome, Point
from rto_service.links import Whereabouts
from rto_service.links.payloads import Payload, write_setpoint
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
        self.readbacks = {
            name: Signal(each.readback) for name, each in config.variables.items() if each.readback
        }
        self._tolerances = {name: _tolerance(config.variables[name]) for name in self.readbacks}
        self._signals: dict[str, list[Signal]] = defaultdict(list)
        for signal in (*self.gauges.values(), *self.readbacks.values()):
            self._signals[signal.tag.topic].append(signal)
        self.topics = list(self._signals)
        self._visit: Visit | None = None
        self._setpoints: Point = {}
        self._patience = math.inf  # until when a silent readback holds up the first move

    def connected(self, now: float) -> None:
        for signal in (*self.gauges.values(), *self.readbacks.values()):
            signal.reset()
        self._patience = now + self._config.timeout

    def locate(self, assumed: Point, now: float) -> Whereabouts:
        for name, signal in self.readbacks.items():
            if signal.value is not None:
                continue
            # A readback that is published on change stays silent until we move.
            if name not in assumed:
                trusted = False
            elif signal.retained is None:
                trusted = now >= self._patience
            else:
                trusted = abs(signal.retained - assumed[name]) <= self._tolerances[name]
            if not trusted:
                return Whereabouts(
                    {}, f"waiting for the readback of {name} on {signal.tag.topic}: {signal.trouble}"
                )
        return Whereabouts(
            {name: (value, self._tolerances[name]) for name, value in self._live_readbacks().items()}
        )

    def begin(self, move: Move, now: float, wall_time: float) -> list[tuple[str, bytes]]:
        self._visit = Visit(move, self._live_readbacks(), deadline=now + self._config.timeout)
        self._setpoints = move.x
        self._follow_readbacks(self._visit, now)
        variables = self._config.variables
        return [(each.topic or "", write_setpoint(each, move.x[name])) for name, each in variables.items()]

    def abandon(self, id: str) -> None:
        self._visit = None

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
        return [outcome]

    def next_poll(self, now: float) -> float:
        times = [self._patience]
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

    def _live_readbacks(self) -> Point:
        return {name: signal.value for name, signal in self.readbacks.items() if signal.value is not None}

    def _follow_readbacks(self, visit: Visit, now: float) -> None:
        """Starts the hold once every readback has come, and again if one then moves on."""
        live = self._live_readbacks()
        if visit.applied is None:
            if not all(self._has_followed(name, visit) for name in self.readbacks):
                return
            visit.deadline = now + self._config.settle + self._config.timeout
        elif all(abs(value - visit.applied[name]) <= self._tolerances[name] for name, value in live.items()):
            return
        visit.applied, visit.settled = visit.move.x | live, now + self._config.settle
        for gauge in self.gauges.values():
            gauge.restart(visit.settled)

    def _has_followed(self, name: str, visit: Visit) -> bool:
        signal, tolerance = self.readbacks[name], self._tolerances[name]
        value = signal.retained if signal.time == -math.inf else signal.value
        if value is None:
            return False
        if abs(value - visit.move.x[name]) <= tolerance:
            return True
        # A controller may round or clamp: it has moved, and come to rest somewhere else.
        return signal.at_rest and abs(value - visit.before.get(name, value)) > tolerance

    def _no_readback(self, visit: Visit) -> Failed:
        name = next(name for name in self.readbacks if not self._has_followed(name, visit))
        signal = self.readbacks[name]
        found = f"{signal.trouble}; {ACL_HINT}" if signal.value is None else f"it says {signal.value:g}"
        why = (
            f"the readback of {name} on {signal.tag.topic} did not reach {visit.move.x[name]:g} "
            f"in {self._config.timeout:g} s: {found}"
        )
        return Failed(visit.move.id, Cause.READBACK, why)

    def _read(self, visit: Visit, applied: Point, now: float) -> Outcome | None:
        id = visit.move.id
        if now < visit.settled:
            return Failed(id, Cause.READBACK, f"the readbacks of {', '.join(self.readbacks)} keep moving")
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
        applied = applied | self._live_readbacks()
        try:
            value, outputs = self.compute(applied | values)
        except ValueError as error:
            return Failed(id, Cause.NON_FINITE, str(error), values)
        return Measured(id, value, outputs, None if applied == visit.move.x else applied)

    def _glimpse(self) -> Glimpsed:
        outputs = {name: gauge.value for name, gauge in self.gauges.items() if gauge.value is not None}
        values = self._setpoints | self._live_readbacks() | outputs
        for name in self._hard:
            if self._limits[name].names <= values.keys():
                with contextlib.suppress(ValueError):
                    outputs[name] = self._limits[name].evaluate(values)
        return Glimpsed(outputs)


def _tolerance(variable: VariableConfig) -> float:
    """How near a readback must come. By default 0.1% of the range, or half of the last decimal."""
    if variable.readback and variable.readback.tolerance is not None:
        return variable.readback.tolerance
    rounding = 0.0 if variable.decimals is None else 0.5 * 10.0**-variable.decimals
    high, low = variable.high or 0.0, variable.low or 0.0
    return max(0.001 * (high - low), rounding, 1e-6 * abs(high))
