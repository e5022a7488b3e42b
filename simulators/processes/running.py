"""A reactor in motion."""

import math

from simulators.problem import Answer
from simulators.processes.reactor import Disturbance, Reactor

# A reactor has forgotten its state after this many settling times, so a longer gap costs no more to cross.
_MEMORY = 5
# Conditions are held for at most this share of a settling time.
_STEP = 0.25


class RunningReactor:
    """It begins at time 0, settled at its start."""

    def __init__(self, reactor: Reactor, disturbance: Disturbance) -> None:
        self.reactor = reactor
        self.setpoints = reactor.start
        self.disturbance = disturbance
        self._t = 0.0
        self._state = reactor.model.steady_state(self.setpoints, disturbance(0))

    def move(self, axis: int, value: float, t: float) -> None:
        """Like a valve, a setpoint stops at the end of its range."""
        self._run_until(t)
        low, high = self.reactor.bounds[axis]
        self.setpoints[axis] = min(max(value, low), high)

    def measure(self, t: float) -> Answer:
        self._run_until(t)
        return self.reactor.read_sensors(self._state, self.setpoints, self.disturbance(t))

    def _run_until(self, t: float) -> None:
        seconds = min(t - self._t, _MEMORY * self.reactor.settling_time)
        steps = math.ceil(seconds / (_STEP * self.reactor.settling_time))
        for left in range(steps, 0, -1):
            conditions = self.disturbance(t - (left - 0.5) * seconds / steps)
            self._state = self.reactor.advance(self._state, self.setpoints, conditions, seconds / steps)
        self._t = t
