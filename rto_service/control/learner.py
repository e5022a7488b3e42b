"""An optimizer in the plant's terms: variables by name, outputs for margins, and the user's sign."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from rto_service.control.events import Point
from rto_service.control.limits import Margins
from rto_service.control.spec import Spec
from rto_service.optimizers import Trial, make_optimizer
from rto_service.protocol import Uncertainty


class Reading(NamedTuple):
    x: Point
    value: float
    outputs: Point
    time: float


class Optimum(NamedTuple):
    x: Point
    value: float
    feasible: bool
    uncertainty: Uncertainty | None


class Learner:
    def __init__(self, spec: Spec, start: Point | None, seed: int | None) -> None:
        self.spec = spec
        self.margins = Margins(spec.limits)
        self._sign = -1.0 if spec.goal == "maximize" else 1.0  # the one place where the sign flips
        axes = spec.variables.values()
        self._optimizer = make_optimizer(
            spec.algorithm,
            [(axis.low, axis.high) for axis in axes],
            start=None if start is None else self._listed(spec.inside(start)),
            seed=seed,
            max_step=[axis.max_step for axis in axes] if spec.has_step_limit else None,
            **spec.settings,
        )

    def ask(self) -> tuple[Trial, Point]:
        trial = self._optimizer.ask()
        return trial, self._named(trial.x.tolist())

    def withdraw(self, trial: Trial) -> None:
        self._optimizer.tell(trial, None)

    def learn(self, reading: Reading, trial: Trial | None = None) -> None:
        x, cost = self._listed(reading.x), self._sign * reading.value
        margins = self.margins.of(reading.outputs) or None
        if trial is None:
            self._optimizer.observe(x, cost, time=reading.time, margins=margins)
        else:
            applied = None if x == trial.x.tolist() else x
            self._optimizer.tell(trial, cost, time=reading.time, margins=margins, x=applied)

    def place(self, x: Point) -> None:
        """The plant is here, though nothing was measured."""
        self._optimizer.observe(self._listed(x), None)

    def can_use(self, reading: Reading) -> bool:
        """Whether a reading taken under another spec says something about this one."""
        axes = self.spec.variables
        fixed = {name: axis.low for name, axis in axes.items() if axis.low == axis.high}
        return (
            reading.x.keys() == axes.keys()
            and self.margins.names <= reading.outputs.keys()
            and all(math.isclose(reading.x[name], value, rel_tol=1e-3) for name, value in fixed.items())
        )

    def memory(self) -> list[Reading]:
        return [
            Reading(
                self._named(each.x.tolist()),
                self._sign * each.cost,
                self.margins.outputs(each.margins.tolist()),
                each.time,
            )
            for each in self._optimizer.memory()
        ]

    def optimum(self) -> Optimum | None:
        if (found := self._optimizer.estimate) is None:
            return None
        uncertainty = None
        if found.value_sd is not None and found.x_sd is not None:
            uncertainty = Uncertainty(value=found.value_sd, x=self._named(found.x_sd.tolist()))
        return Optimum(
            self._named(found.x.tolist()), self._sign * found.value, bool(found.feasible), uncertainty
        )

    def picture(self) -> tuple[list[Point], list[tuple[Point, float]]]:
        """The ants, and the spots with their strengths."""
        picture = self._optimizer.picture()
        return (
            [self._named(ant.tolist()) for ant in picture.ants],
            [(self._named(place.tolist()), float(strength)) for place, strength in picture.spots],
        )

    def _listed(self, x: Point) -> list[float]:
        return [x[name] for name in self.spec.variables]

    def _named(self, numbers: Iterable[float]) -> Point:
        return dict(zip(self.spec.variables, numbers, strict=True))
