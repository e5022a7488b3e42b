"""What a loop knows of its plant, and how much of that survives a change of spec."""

from collections.abc import Iterator, Sequence

from rto_service.control.checkpoint import Checkpoint, Landmarks
from rto_service.control.events import Point
from rto_service.control.guard import Guard
from rto_service.control.learner import Learner, Optimum, Reading
from rto_service.control.limits import breach
from rto_service.control.spec import Spec
from rto_service.optimizers import Trial


class Knowledge:
    def __init__(self, saved: Checkpoint, seed: int | None) -> None:
        self.spec = saved.spec
        self.guard = Guard(saved.spans, saved.setpoint)
        self.evaluations = saved.evaluations
        self.landmarks = saved.landmarks.model_copy()
        self.learner: Learner | None = None
        self.feasible = True  # as of the last look at the optimum
        self.newest_time = max((reading.time for reading in saved.memory), default=0.0)
        self.relocations = 0
        self._seed = seed
        self._put_there = saved.put_there  # by us, and not found there
        self._lead: Point | None = None  # an estimate that has outlived its readings
        self._rebuild(saved.estimate, saved.memory)

    @property
    def start(self) -> Point | None:
        """Each variable's `start`, or else where it was first measured."""
        known = (self.landmarks.first or {}) | _starts(self.spec)
        return self.spec.inside(known) if known else None

    def optimum(self) -> Optimum | None:
        optimum = self.learner.optimum() if self.learner else None
        self.feasible = optimum is None or optimum.feasible
        return optimum

    def misplaced(self) -> str | None:
        """Why no first move can keep both the bounds and the step limits, if that is so."""
        if self._put_there:
            return None
        for name, axis in self.spec.variables.items():
            if axis.max_step is not None and name not in self.guard.last and axis.low < axis.high:
                return f"{name} has a max_step but no start, so it is not known where the plant is"
        if outside := self.guard.out_of_reach(self.spec.variables):
            axis = self.spec.variables[outside]
            return (
                f"{outside} is more than a step outside its bounds, "
                f"{axis.low:g} to {axis.high:g}; move it by hand, or widen them"
            )
        return None

    def sent(self, x: Point) -> None:
        self.guard.sent(x)
        self._put_there = True

    def learn(self, reading: Reading, trial: Trial | None = None) -> None:
        self.evaluations += 1
        self.newest_time = reading.time
        if self.learner is None or (trial is None and not self.learner.can_use(reading)):
            return
        self.learner.learn(reading, trial)
        marks = self.landmarks
        if marks.first_value is None:
            marks.first, marks.first_value = reading.x, reading.value
        marks.measured = reading.x
        if not breach(self.spec.limits, reading.outputs):
            marks.safe = reading.x

    def relocate(self, x: Point) -> None:
        """The plant is here, though we did not put it here."""
        self.guard.place(x)
        self._put_there = False
        self.relocations += 1
        if self.optimum() is None:
            self.forget()  # so that the search starts here
        elif self.learner and self.guard.last.keys() >= self.spec.variables.keys():
            self.learner.place(self.guard.last)

    def forget(self) -> None:
        self._rebuild(None, [])

    def catch_up(self) -> None:
        """Makes the search go on from the estimate of all the readings so far."""
        self._rebuild(*self._recall())

    def adopt(self, spec: Spec) -> list[str]:
        """Keeps what still applies under a new spec, and says what was dropped."""
        old, (estimate, memory) = self.spec, self._recall()
        self.spec = spec
        dropped = []
        if old.drives and set(old.drives).isdisjoint(spec.drives):
            dropped.append("the readings, the estimate and the last setpoint: the loop drives another plant")
            self.guard, self.landmarks, estimate, memory = Guard(), Landmarks(), None, []
        if memory and old.objective != spec.objective:
            dropped.append("the readings: the objective has changed")
            self.landmarks.first_value, memory = None, []
        if estimate and old.goal != spec.goal:
            dropped.append(f"the estimate: the goal is now to {spec.goal}")
            estimate = None
        if not self.evaluations and _starts(old) != _starts(spec):
            self.guard = Guard()  # no move was ever answered, so a new start is the better witness
        dropped += _lesser_losses(old, spec, estimate)
        if old.variables.keys() != spec.variables.keys():
            self.landmarks = Landmarks(first=self.landmarks.first)
        for name in spec.limits:
            if old.formulas.get(name) != spec.formulas.get(name):
                for reading in memory:
                    reading.outputs.pop(name, None)
        self._put_there &= self.guard.last.keys() >= spec.variables.keys()
        if unusable := self._rebuild(estimate, memory):
            dropped.append(f"{unusable} readings: they were taken with other variables or limits")
        if old.limits != spec.limits:
            safe = [each.x for each in self._recall()[1] if not breach(spec.limits, each.outputs)]
            self.landmarks.safe = safe[-1] if safe else None
        return dropped

    def checkpoint(self) -> Checkpoint:
        estimate, memory = self._recall()
        return Checkpoint.model_construct(
            spec=self.spec,
            evaluations=self.evaluations,
            landmarks=self.landmarks.model_copy(),
            spans=dict(self.guard.spans),
            setpoint=dict(self.guard.last),
            put_there=self._put_there,
            estimate=estimate,
            memory=memory,
        )

    def _recall(self) -> tuple[Point | None, list[Reading]]:
        optimum = self.optimum()
        return optimum.x if optimum else self._lead, self.learner.memory() if self.learner else []

    def _rebuild(self, estimate: Point | None, memory: Sequence[Reading]) -> int:
        """A new optimizer that has seen the memory. Gives the number of readings that it could not use."""
        self._lead = estimate
        axes = self.spec.variables
        if not axes:
            self.learner = None
            return 0
        self.guard.keep(axes)
        self.guard.place({name: x for name, x in _starts(self.spec).items() if name not in self.guard.last})
        self.learner = Learner(self.spec, estimate or self.guard.last or None, self._seed)
        usable = [reading for reading in memory if self.learner.can_use(reading)]
        for reading in usable:
            self.learner.learn(reading)
        if self.guard.last.keys() >= axes.keys():
            self.learner.place(self.guard.last)
        return len(memory) - len(usable)


def _starts(spec: Spec) -> Point:
    return {name: axis.start for name, axis in spec.variables.items() if axis.start is not None}


def _lesser_losses(old: Spec, new: Spec, estimate: Point | None) -> Iterator[str]:
    if gone := [name for name in old.variables if name not in new.variables]:
        yield f"what was known of {', '.join(gone)}: no longer a variable"
    if estimate and old.algorithm != new.algorithm:
        yield f"the state of {old.algorithm}: the algorithm is now {new.algorithm}"
    for name, value in (estimate or {}).items():
        if name in new.variables and not new.variables[name].low <= value <= new.variables[name].high:
            yield f"the estimate {name} = {value:g}: it lies outside the new bounds"
