"""Where a tags plant says that its setpoints are."""

import math
from collections.abc import Mapping

from rto_service.config.loop import VariableConfig
from rto_service.links.signal import Signal
from rto_service.loop.guard import Position
from rto_service.loop.moves import Located, Move
from rto_service.problem.variables import Point


class Readbacks:
    def __init__(self, variables: Mapping[str, VariableConfig], position: Position) -> None:
        self.signals = {name: Signal(each.readback) for name, each in variables.items() if each.readback}
        self.patience = math.inf  # until when a silent readback holds up the first move
        self._tolerances = {name: _tolerance(variables[name]) for name in self.signals}
        self._on_change = {
            name for name, each in variables.items() if each.readback and each.readback.on_change
        }
        self._position = position

    def live(self) -> Point:
        return {name: signal.value for name, signal in self.signals.items() if signal.value is not None}

    def locate(self, now: float) -> Located:
        for name, signal in self.signals.items():
            if signal.value is None and not self._may_assume(name, now):
                why = f"waiting for the readback of {name} on {signal.tag.topic}: {signal.trouble}"
                return Located({}, why)
        return Located({name: (value, self._tolerances[name]) for name, value in self.live().items()})

    def lagging(self, move: Move, before: Point) -> str | None:
        """A variable whose readback has not followed its setpoint."""
        return next((name for name in self.signals if not self._has_followed(name, move, before)), None)

    def have_left(self, x: Point) -> bool:
        return any(abs(value - x[name]) > self._tolerances[name] for name, value in self.live().items())

    def _may_assume(self, name: str, now: float) -> bool:
        """A readback may stay silent until we move. One that says something unreadable is not silent."""
        signal = self.signals[name]
        if name not in self._position.spans or signal.has_spoken:
            return False
        if signal.retained is None:
            return now >= self.patience
        return self._position.covers(name, signal.retained, self._tolerances[name])

    def _has_followed(self, name: str, move: Move, before: Point) -> bool:
        signal, tolerance, setpoint = self.signals[name], self._tolerances[name], move.x[name]
        value = signal.value if signal.has_spoken else signal.retained
        if value is None:
            has_nothing_to_say = name in self._on_change and not signal.has_spoken
            return has_nothing_to_say and move.origin.covers(name, setpoint, tolerance)
        if abs(value - setpoint) <= tolerance:
            return True
        # A controller may round or clamp: it has moved, and come to rest somewhere else.
        return signal.at_rest and abs(value - before.get(name, value)) > tolerance


def _tolerance(variable: VariableConfig) -> float:
    """How near a readback must come. By default 0.1% of the range, or half of the last decimal."""
    if variable.readback and variable.readback.tolerance is not None:
        return variable.readback.tolerance
    rounding = 0.0 if variable.decimals is None else 0.5 * 10.0**-variable.decimals
    high, low = variable.high or 0.0, variable.low or 0.0
    return max(0.001 * (high - low), rounding, 1e-6 * abs(high))
