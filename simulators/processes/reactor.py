"""A reactor: a model, the setpoints and limits it is run with, and what follows from them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import odeint
from scipy.optimize import NonlinearConstraint, minimize

from rto_service.names import choose
from simulators.problem import Answer, Limit, Optimum, Point, Problem, Variable, margins
from simulators.processes.scenarios import SCENARIOS, Conditions, Feeds

State = Sequence[float]
Disturbance = Callable[[float], Conditions]

# Each third of a scenario's period leaves time for 300 moves.
_MOVES_PER_PERIOD = 900


class NoProductError(ValueError):
    """The process makes nothing at this point, so it has no objective. `outputs` is what its sensors show."""

    def __init__(self, why: str, outputs: Mapping[str, float]) -> None:
        super().__init__(why)
        self.outputs = outputs


class Model(Protocol):
    """The balances and the economics of a process."""

    def derivatives(self, state: State, x: Point, conditions: Conditions) -> State: ...

    def steady_state(self, x: Point, conditions: Conditions) -> State: ...

    def measure(self, state: State, x: Point, conditions: Conditions) -> Answer: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class Reactor:
    """A process with a profit to maximize, or a cost to minimize. Times are in seconds."""

    name: str
    summary: str
    model: Model
    variables: tuple[Variable, ...]
    feeds: Feeds
    settling_time: float
    goal: Literal["minimize", "maximize"] = "maximize"
    limits: Mapping[str, Limit] = field(default_factory=dict)
    # Wider bounds, where a disturbance would push the optimum out of the usual ones.
    disturbed_bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def bounds(self) -> list[tuple[float, float]]:
        return [(variable.low, variable.high) for variable in self.variables]

    @property
    def start(self) -> list[float]:
        return [v.low if v.start is None else v.start for v in self.variables]

    def with_bounds(self, **bounds: tuple[float, float]) -> "Reactor":
        variables = tuple(
            replace(v, low=bounds[v.name][0], high=bounds[v.name][1]) if v.name in bounds else v
            for v in self.variables
        )
        return replace(self, variables=variables)

    def disturbance(self, scenario: str, period: float | None = None) -> Disturbance:
        """The conditions at each time, under a named scenario."""
        at_phase = SCENARIOS[choose(scenario, SCENARIOS, "scenario")].at_phase
        seconds = period or _MOVES_PER_PERIOD * self.settling_time
        return lambda t: at_phase(self.feeds, t / seconds % 1)

    def evaluate(self, x: Point, conditions: Conditions) -> Answer:
        """The objective and the outputs once the reactor has settled."""
        return self.model.measure(self.model.steady_state(x, conditions), x, conditions)

    def optimum(self, conditions: Conditions) -> Optimum:
        return _best_steady_state(self, conditions)

    def advance(self, state: State, x: Point, conditions: Conditions, seconds: float) -> State:
        """The state after holding the setpoints and the conditions for a while."""

        def derivatives(now: NDArray[np.float64], _t: float) -> State:
            return self.model.derivatives(now.tolist(), x, conditions)

        path = odeint(derivatives, state, [0.0, seconds], rtol=1e-8, atol=1e-10, mxstep=10_000)
        return [float(value) for value in path[-1]]

    def problem(self, disturbance: Disturbance) -> Problem:
        """The reactor as a plant that answers with its steady state."""
        return Problem(
            variables=self.variables,
            evaluate=lambda x, t: self.evaluate(x, disturbance(t)),
            optimum=lambda t: self.optimum(disturbance(t)),
            goal=self.goal,
            limits=self.limits,
        )


@lru_cache(maxsize=4096)
def _best_steady_state(reactor: Reactor, conditions: Conditions) -> Optimum:
    """These reactors have one peak, so a local search finds the true optimum."""
    low, high = np.array(reactor.bounds, dtype=float).T

    def point(unit: NDArray[np.float64]) -> tuple[float, ...]:
        return tuple((low + unit * (high - low)).tolist())

    def answer(unit: NDArray[np.float64]) -> Answer:
        return reactor.evaluate(point(unit), conditions)

    def slack(unit: NDArray[np.float64]) -> list[float]:
        # Aiming a hair inside the limits keeps the solver's rounding from crossing them.
        return [100 * (margin - 1e-8) for margin in margins(reactor.limits, answer(unit))]

    def cost(unit: NDArray[np.float64]) -> float:
        return sign * answer(unit).value / scale

    sign = -1 if reactor.goal == "maximize" else 1
    middle = np.full(len(low), 0.5)
    scale = max(abs(answer(middle).value), 1.0)
    best = minimize(
        cost,
        middle,
        method="SLSQP",
        jac="3-point",
        bounds=[(0, 1)] * len(low),
        constraints=[NonlinearConstraint(slack, 0, np.inf)] if reactor.limits else [],
        options={"ftol": 1e-10},
    ).x
    return Optimum(point(best), answer(best).value)
