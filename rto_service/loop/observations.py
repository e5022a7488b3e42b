"""What a loop has observed, how much of it survives a change of spec, and its form in a checkpoint."""

import math
from collections.abc import Iterator, Sequence

from pydantic import BaseModel

from rto_service.loop.guard import Position, Span
from rto_service.loop.modes import Mode
from rto_service.loop.spec import NewBounds, Spec
from rto_service.optimizers.adapter import NamedOptimizer, Optimum, Proposal, VectorAdapter
from rto_service.problem.definition import Observation
from rto_service.problem.variables import Point
from rto_service.protocol import PlantInfo


class Landmarks(BaseModel):
    first: Point | None = None  # where the first reading was taken, and its value
    first_value: float | None = None
    measured: Point | None = None  # where the newest reading was taken
    safe: Point | None = None  # likewise, of those that kept the hard limits


class Checkpoint(BaseModel):
    """All that a loop needs to go on after a restart. It is stored, so a new field needs a default."""

    spec: Spec = Spec()
    info: PlantInfo | None = None
    bounds: dict[str, NewBounds] = {}
    mode: Mode = Mode.RUNNING
    why: str = ""  # of a pause or a trip
    note: str = ""  # where that left the plant
    evaluations: int = 0
    landmarks: Landmarks = Landmarks()
    spans: dict[str, Span] = {}
    setpoint: Point = {}
    put_there: bool = False
    estimate: Point | None = None
    memory: list[tuple[Point, float | None, Point, float]] = []  # x, value, outputs and time


class Observations:
    """A restart, new bounds or a new algorithm makes a new optimizer, and tells it what the old one kept."""

    def __init__(self, saved: Checkpoint, position: Position, seed: int | None) -> None:
        self.spec = saved.spec
        self.count = saved.evaluations
        self.landmarks = saved.landmarks.model_copy()
        self.conditions: Point = {}
        self.optimizer: NamedOptimizer | None = None
        self.feasible = True  # as of the last look at the optimum
        memory = [self.spec.observation(*stored) for stored in saved.memory]
        self.newest_time = max((each.time for each in memory), default=0.0)
        self._position = position
        self._seed = seed
        self._old_estimate: Point | None = None  # it may outlive its readings
        self._rebuild(saved.estimate, memory)

    @property
    def start(self) -> Point | None:
        """Each variable's `start`, or else where it was first measured."""
        known = (self.landmarks.first or {}) | self.spec.starts
        return self.spec.inside(known) if known else None

    def optimum(self) -> Optimum | None:
        optimum = self.optimizer.estimate(self.conditions) if self.optimizer else None
        self.feasible = optimum is None or optimum.feasible
        return optimum

    def add(self, observation: Observation, proposal: Proposal | None = None) -> None:
        self.count += 1
        self.newest_time = observation.time
        if self.optimizer is None or (proposal is None and self._usable(observation) is None):
            return
        self.optimizer.tell(observation, proposal)
        marks = self.landmarks
        if marks.first_value is None:
            marks.first, marks.first_value = observation.x, observation.value
        marks.measured = observation.x
        if not self.spec.breach(observation.outputs):
            marks.safe = observation.x

    def follow_position(self) -> None:
        """The plant is where we did not put it. Without a reading, the search starts there."""
        if self.optimum() is None:
            self.forget()
        else:
            self._place_optimizer()

    def forget(self) -> None:
        self._rebuild(None, [])

    def catch_up(self) -> None:
        """Makes the search go on from the estimate of all the readings so far."""
        self._rebuild(*self.recall())

    def adopt(self, spec: Spec) -> list[str]:
        """Keeps what still applies under a new spec, and says what was dropped."""
        old, (estimate, memory) = self.spec, self.recall()
        self.spec = spec
        dropped = []
        if old.drives and set(old.drives).isdisjoint(spec.drives):
            dropped.append("the readings, the estimate and the last setpoint: the loop drives another plant")
            self._position.keep(())
            self.landmarks, estimate, memory = Landmarks(), None, []
        if memory and old.objective != spec.objective:
            dropped.append("the readings: the objective has changed")
            self.landmarks.first_value, memory = None, []
        if estimate and old.goal != spec.goal:
            dropped.append(f"the estimate: the goal is now to {spec.goal}")
            estimate = None
        if not self.count and old.starts != spec.starts:
            self._position.keep(())  # no move was ever answered, so a new start says more
        dropped += _lesser_losses(old, spec, estimate)
        if old.variables.keys() != spec.variables.keys():
            self.landmarks = Landmarks(first=self.landmarks.first)
        self._position.put_there &= self._position.setpoint.keys() >= spec.variables.keys()
        outdated = {name for name, text in old.formulas.items() if spec.formulas.get(name) != text}
        if unusable := self._rebuild(estimate, [_restated(each, spec, outdated) for each in memory]):
            dropped.append(f"{unusable} readings: they were taken with other variables or limits")
        if old.limits != spec.limits:
            safe = [each.x for each in self.recall()[1] if not spec.breach(each.outputs)]
            self.landmarks.safe = safe[-1] if safe else None
        return dropped

    def recall(self) -> tuple[Point | None, list[Observation]]:
        optimum = self.optimum()
        return optimum.x if optimum else self._old_estimate, self.optimizer.memory() if self.optimizer else []

    def _rebuild(self, estimate: Point | None, memory: Sequence[Observation]) -> int:
        """Gives the number of observations that the new optimizer could not use."""
        spec, position = self.spec, self._position
        self._old_estimate, self.optimizer = estimate, None
        if not spec.variables:
            return 0
        position.keep(spec.variables)
        position.place({name: x for name, x in spec.starts.items() if name not in position.setpoint})
        start = estimate or position.setpoint or None
        self.optimizer = VectorAdapter(spec, spec.algorithm, spec.settings, start, self._seed)
        usable = list(filter(None, map(self._usable, memory)))
        for observation in usable:
            self.optimizer.tell(observation)
        self._place_optimizer()
        return len(memory) - len(usable)

    def _place_optimizer(self) -> None:
        if self.optimizer and self._position.setpoint.keys() >= self.spec.variables.keys():
            self.optimizer.place(self._position.setpoint)

    def _usable(self, observation: Observation) -> Observation | None:
        """An observation that was taken under another spec, if it says something about this one."""
        variables = self.spec.variables
        if observation.x.keys() != variables.keys():
            return None
        for name, each in variables.items():
            if each.low == each.high and not math.isclose(observation.x[name], each.low, rel_tol=1e-3):
                return None
        try:
            return self.spec.evaluate(observation)
        except ValueError:
            return None


def _restated(observation: Observation, spec: Spec, outdated: set[str]) -> Observation:
    outputs = {name: value for name, value in observation.outputs.items() if name not in outdated}
    return spec.observation(observation.x, observation.value, outputs, observation.time)


def _lesser_losses(old: Spec, new: Spec, estimate: Point | None) -> Iterator[str]:
    if gone := [name for name in old.variables if name not in new.variables]:
        yield f"what was known of {', '.join(gone)}: no longer a variable"
    if estimate and old.algorithm != new.algorithm:
        yield f"the state of {old.algorithm}: the algorithm is now {new.algorithm}"
    for name, value in (estimate or {}).items():
        if name in new.variables and not new.variables[name].low <= value <= new.variables[name].high:
            yield f"the estimate {name} = {value:g}: it lies outside the new bounds"
