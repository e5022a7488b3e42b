"""A problem as the suites run it: minimized, and timed by the count of evaluations, k."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from simulators.problem import Answer, Limit, Optimum, Point, margins
from simulators.problems.functions import Function
from simulators.processes import Conditions, Reactor

REACTOR_NOISE = 0.5
FRACTION_NOISE = 0.0005
# Each price is about 2.5 times the most that relaxing the limit would earn. So breaking a limit never
# pays, and the true optimum is also the lowest point of cost + penalty.
REACTOR_PRICE = 2.0
FUNCTION_PRICE = 0.75


@dataclass(frozen=True, kw_only=True)
class Scenario:
    bounds: Sequence[tuple[float, float]]
    evaluate: Callable[[Point, int], Answer]  # free of noise
    optimum: Callable[[int], Optimum]
    start: Point | None = None
    noise: float = 0.0  # standard deviation of a cost
    limits: Mapping[str, Limit] = field(default_factory=dict)
    output_noise: float = 0.0  # standard deviation of a limited output
    price: float = 0.0  # the penalty for each 1% past a limit
    max_step: Sequence[float] | None = None

    def percent_past(self, slack: Sequence[float]) -> list[float]:
        """For each limit's margin, how far the output is past it, in percent of the limit."""
        sizes = (abs(limit.max or limit.min or 1.0) for limit in self.limits.values())
        return [100 * max(0.0, -margin) / size for margin, size in zip(slack, sizes, strict=True)]

    def penalty(self, slack: Sequence[float]) -> float:
        return self.price * sum(self.percent_past(slack)) if self.limits else 0.0

    def error(self, x: Point, k: int) -> float:
        """The noise-free cost above the true optimum's, with the penalty for any broken limit."""
        answer = self.evaluate(x, k)
        return max(0.0, answer.value + self.penalty(margins(self.limits, answer)) - self.optimum(k).value)

    def typical_error(self) -> float:
        """The size of the problem's costs: the median error of a point drawn from the box."""
        low, high = np.transpose(self.bounds)
        points = np.random.default_rng(0).uniform(low, high, (100, len(low)))
        return float(np.median([self.error(x, 0) for x in points.tolist()]))


def of_function(function: Function, times: Sequence[float], start: Point | None = None) -> Scenario:
    return Scenario(
        bounds=function.bounds,
        evaluate=lambda x, k: function.evaluate(x, times[k]),
        optimum=lambda k: function.optimum(times[k]),
        start=start,
        limits=function.limits,
        price=FUNCTION_PRICE,
    )


def of_reactor(
    reactor: Reactor, conditions: Callable[[int], Conditions], noise: float = REACTOR_NOISE
) -> Scenario:
    """The steady state, with the negated profit as the cost."""

    def evaluate(x: Point, k: int) -> Answer:
        answer = reactor.evaluate(x, conditions(k))
        return Answer(-answer.value, answer.outputs)

    def optimum(k: int) -> Optimum:
        best = reactor.optimum(conditions(k))
        return Optimum(best.x, -best.value)

    return Scenario(
        bounds=reactor.bounds,
        evaluate=evaluate,
        optimum=optimum,
        start=reactor.start,
        noise=noise,
        limits=reactor.limits,
        output_noise=FRACTION_NOISE,
        price=REACTOR_PRICE,
    )
