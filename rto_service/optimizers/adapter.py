"""Optimizers by name and in the user's units, and the adapter that lets an optimizer of vectors be one."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Protocol

from rto_service.optimizers.catalog import make_optimizer
from rto_service.problem.allowed import nearest_allowed, violation
from rto_service.problem.definition import Observation, Problem
from rto_service.problem.variables import Point

SPARE_OBSERVATIONS = 500  # held beyond those that the optimizer remembers, between two clear-outs


class Proposal(NamedTuple):
    x: Point
    trial: Any = None  # the optimizer's own note of it
    resting: bool = False  # these are the setpoints that the plant has
    expected: float | None = None  # the objective there, from an algorithm that predicts it
    expected_sd: float | None = None


class Optimum(NamedTuple):
    """Where the optimum is now. Values are in the user's sign, and each `_sd` is a standard deviation."""

    x: Point
    value: float
    feasible: bool = True
    value_sd: float | None = None
    x_sd: Point | None = None
    gain: float | None = None  # how much better than the start, both under the present conditions
    gain_sd: float | None = None


class NamedOptimizer(Protocol):
    """What a loop drives. Every observation that it gets has been through `Problem.evaluate`."""

    def ask(self, conditions: Point) -> Proposal: ...

    def tell(self, observation: Observation, proposal: Proposal | None = None) -> None:
        """The plant is now at the observation's setpoints, which may differ from those proposed."""

    def withdraw(self, proposal: Proposal) -> None:
        """It gave no reading: it failed, or was never sent."""

    def place(self, x: Point) -> None:
        """The plant is here, though nothing was measured."""

    def estimate(self, conditions: Point) -> Optimum | None: ...

    def memory(self) -> list[Observation]:
        """A bounded set, oldest first. Told to a new optimizer, they bring it to where this one is."""

    def picture(self) -> tuple[list[Point], list[tuple[Point, float]]]:
        """The ants, and the spots with their strengths."""


class VectorAdapter:
    """Here alone is an observation cut down to a cost and margins."""

    def __init__(
        self,
        problem: Problem,
        algorithm: str,
        settings: Mapping[str, Any],
        start: Point | None,
        seed: int | None,
    ) -> None:
        self._problem = problem
        variables = problem.variables.values()
        self._optimizer = make_optimizer(
            algorithm,
            [(each.low, each.high) for each in variables],
            start=None if start is None else self._listed(problem.inside(start)),
            seed=seed,
            max_step=[each.max_step for each in variables] if problem.has_step_limit else None,
            **settings,
        )
        self._told: dict[tuple[float, ...], Observation] = {}  # by time, cost and margins
        self._most_told = SPARE_OBSERVATIONS
        self._has_live_reading = False
        self._position = None if start is None else problem.inside(start)

    def ask(self, conditions: Point) -> Proposal:
        trial = self._optimizer.ask()
        x = self._named(trial.x.tolist())
        is_start = not self._has_live_reading and x == self._position  # which is measured as it is
        if self._problem.known_limits and not is_start:
            x = self._allowed(x, conditions, self._position)
        return Proposal(x, trial)

    def tell(self, observation: Observation, proposal: Proposal | None = None) -> None:
        x, time = self._listed(observation.x), observation.time
        cost = self._problem.sign * (math.nan if observation.value is None else observation.value)
        # Every proposal is projected onto an equality, and no reading could show a margin from it.
        edges = zip(self._problem.edges, self._problem.margins(observation.outputs), strict=True)
        margins = [margin for edge, margin in edges if edge.name not in self._problem.equalities]
        if proposal is None:
            self._optimizer.observe(x, cost, time=time, margins=margins or None)
        else:
            applied = None if x == proposal.trial.x.tolist() else x
            self._optimizer.tell(proposal.trial, cost, time=time, margins=margins or None, x=applied)
        self._told[time, cost, *margins], self._position = observation, observation.x
        self._has_live_reading |= not observation.past
        if len(self._told) > self._most_told:
            self._told = {key: self._told[key] for key in self._remembered()}
            self._most_told = 2 * len(self._told) + SPARE_OBSERVATIONS

    def withdraw(self, proposal: Proposal) -> None:
        self._optimizer.tell(proposal.trial, None)

    def place(self, x: Point) -> None:
        self._optimizer.observe(self._listed(x), None)
        self._position = dict(x)

    def estimate(self, conditions: Point) -> Optimum | None:
        if (found := self._optimizer.estimate) is None:
            return None
        x, value = self._named(found.x.tolist()), self._problem.sign * found.value
        x |= {
            name: each.nearest(x[name]) for name, each in self._problem.variables.items() if each.resolution
        }
        problem, feasible = self._problem, bool(found.feasible)
        if problem.known_limits:
            x = self._allowed(x, conditions, None)
            feasible |= len(problem.known_limits) == len(problem.limits)
            feasible &= not violation(problem, x, conditions)
        x_sd = None if found.x_sd is None else self._named(found.x_sd.tolist())
        return Optimum(x, value, feasible, found.value_sd, x_sd)

    def memory(self) -> list[Observation]:
        return [self._told[key] for key in self._remembered()]

    def picture(self) -> tuple[list[Point], list[tuple[Point, float]]]:
        picture = self._optimizer.picture()
        return (
            [self._named(ant.tolist()) for ant in picture.ants],
            [(self._named(place.tolist()), float(strength)) for place, strength in picture.spots],
        )

    def _allowed(self, x: Point, conditions: Point, within_a_step_of: Point | None) -> Point:
        box = {}
        for name, each in self._problem.variables.items():
            here, step = (within_a_step_of[name], each.max_step) if within_a_step_of else (x[name], None)
            low, high = (each.low, each.high) if step is None else (here - step, here + step)
            box[name] = min(each.nearest(low), x[name]), max(each.nearest(high), x[name])
        return nearest_allowed(self._problem, x, conditions, box, self._position)

    def _remembered(self) -> list[tuple[float, ...]]:
        keys = ((each.time, each.cost, *each.margins.tolist()) for each in self._optimizer.memory())
        return [key for key in keys if key in self._told]

    def _listed(self, x: Point) -> list[float]:
        return [x[name] for name in self._problem.variables]

    def _named(self, numbers: Iterable[float]) -> Point:
        return dict(zip(self._problem.variables, numbers, strict=True))
