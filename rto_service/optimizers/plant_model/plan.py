"""All the slow work of one move, as a function of a snapshot. It changes nothing, so any thread may do it."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rto_service.optimizers.adapter import Optimum, Proposal
from rto_service.optimizers.interfaces import Vector
from rto_service.optimizers.plant_model import benefit, diagnostics
from rto_service.optimizers.plant_model.belief import Belief, Fit, WarmStart
from rto_service.optimizers.plant_model.constraints import Failures, KnownConstraints
from rto_service.optimizers.plant_model.decision import Decision
from rto_service.optimizers.plant_model.memory import Record
from rto_service.optimizers.plant_model.space import Space
from rto_service.optimizers.plant_model.user_model import ModelFault, UserModel
from rto_service.problem.definition import Problem
from rto_service.problem.variables import Point

# The estimate is where the model looks best, so it errs more there than elsewhere: the optimizer's curse.
SELECTION_FACTOR = 1.3


@dataclass(frozen=True)
class Snapshot:
    """What a `PlantModel` knows. Each change makes a new one."""

    problem: Problem
    space: Space
    seed: int
    model: UserModel | None = None
    records: tuple[Record, ...] = ()  # past rows first, then the live readings in their order
    failures: Failures = field(default_factory=Failures)
    start: Vector | None = None  # what a gain is measured from
    position: Vector | None = None  # where the plant is
    setpoints: Vector | None = None  # what holds it there; a readback may differ a little
    moves: int = 0  # readings and failures so far
    rested: int = 0  # readings in a row at these setpoints

    def known_constraints(self, conditions: Point) -> KnownConstraints:
        space, limits = self.space, KnownConstraints(self.problem, self.space, conditions)
        if self.setpoints is not None and not limits.keep(self.setpoints):
            return limits  # getting back inside comes first
        read = np.reshape([each.inputs[: len(space.names)] for each in self.records], (-1, len(space.names)))
        radius = float((space.radius / space.unit).max())
        closed = self.failures.closed(read / space.unit, radius, self.moves)
        return limits._replace(closed=closed)

    def rests_at(self, x: Vector) -> bool:
        if not self.rested or self.position is None:
            return False
        return bool((x == self.setpoints).all()) and self.space.is_at(self.position, x)

    def generator(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.moves])


@dataclass(frozen=True)
class Plan:
    """The next move and the estimate, for one snapshot under one set of conditions."""

    snapshot: Snapshot
    belief: Belief
    proposal: Proposal
    optimum: Optimum | None  # None if the objective has no value at any point that is known
    gains: benefit.Gains

    def surface(self, names: Sequence[str], count: int = diagnostics.GRID_POINTS) -> diagnostics.Surface:
        """What is believed over one or two variables, with the others at the estimate."""
        centre = self.snapshot.space.vector((self.optimum or self.proposal).x)
        return diagnostics.surface(self.belief, centre, names, count)


def make_plan(
    snapshot: Snapshot, conditions: Point, fit: Fit | None, warm: WarmStart, uncounted: Sequence[Record]
) -> Plan:
    """`fit` is of the snapshot's readings, if there is one already. `uncounted` readings get their gains."""
    problem, space = snapshot.problem, snapshot.space
    with np.errstate(all="ignore"):
        belief = None
        if (model := snapshot.model) and not model.fault:
            with contextlib.suppress(ModelFault):
                belief = Belief(fit or Fit(problem, space, snapshot.records, model, warm), conditions)
        if belief is None:
            if fit is None or fit.model:
                fit = Fit(problem, space, snapshot.records, None, warm)
            belief = Belief(fit, conditions)

        known = snapshot.known_constraints(conditions)
        decision = Decision(belief, snapshot.start, known, snapshot.generator())
        estimate = decision.estimate()
        optimum = _optimum(belief, estimate, decision.estimate_sd(estimate), snapshot.start)
        x = _next_setpoints(snapshot, belief.fit, decision, known, estimate)
        cost = belief.sample(x[None]).cost
        proposal = Proposal(
            space.point(x),
            resting=snapshot.rests_at(x),
            expected=_finite(problem.sign * cost.mean()),
            expected_sd=_finite(cost.std()),
        )
        gains = {} if snapshot.start is None else benefit.gains(belief.fit, uncounted, snapshot.start)
    return Plan(snapshot, belief, proposal, optimum, gains)


def _next_setpoints(
    snapshot: Snapshot, fit: Fit, decision: Decision, known: KnownConstraints, estimate: Vector
) -> Vector:
    space, here = snapshot.space, snapshot.setpoints
    if snapshot.position is None or here is None:
        return estimate
    reach = space.around(snapshot.position, space.max_step)
    doubted = snapshot.rested == 1 and any(each.doubts_newest for each in fit.measurements.values())
    if doubted and reach.holds(here) and known.keep(here):
        return here  # a second reading tells an outlier from the truth
    return decision.move(here, reach, snapshot.rested)


def _optimum(belief: Belief, x: Vector, x_sd: Vector, start: Vector | None) -> Optimum | None:
    cost, margins, _ = belief.sample(np.array([x] if start is None else [x, start]))
    if (value := _finite(belief.problem.sign * cost[:, 0].mean())) is None:
        return None
    gain = np.full(1, np.nan) if start is None else (cost[:, 1] - cost[:, 0]) * (x != start).any()
    return Optimum(
        belief.space.point(x),
        value,
        feasible=bool((margins[..., 0].mean(axis=1) >= 0).all()),
        value_sd=SELECTION_FACTOR * float(cost[:, 0].std()),
        x_sd=belief.space.point(x_sd),
        gain=_finite(gain.mean()),
        gain_sd=_finite(SELECTION_FACTOR * gain.std()),
    )


def _finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None
