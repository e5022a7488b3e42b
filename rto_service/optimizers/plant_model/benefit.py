"""What the plant earned at the setpoints really applied, against staying at the start."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rto_service.optimizers.interfaces import Vector
from rto_service.optimizers.plant_model.belief import Belief, Fit
from rto_service.optimizers.plant_model.memory import Entry

REVISED = 150  # the newest readings, whose gain each fit works out anew, as it knows more
MAX_WAITING = 2000  # readings that wait for a fit; older ones go uncounted

Gains = dict[int, tuple[float, float]]  # by serial number: the gain and its standard deviation


class Benefit(NamedTuple):
    """The mean gain in the objective for each reading; above 0 is better, whatever the goal."""

    mean: float
    sd: float
    readings: int


def gains(fit: Fit, entries: Sequence[Entry], start: Vector) -> Gains:
    """Each reading against the start, both under that reading's conditions and at its time."""
    if not entries:
        return {}
    twice, count = [*entries, *entries], len(entries)
    conditions = {
        name: np.array([each.observation.conditions.get(name, np.nan) for each in twice])
        for name in fit.problem.conditions
    }
    belief = Belief(fit, conditions, np.array([each.number for each in twice], dtype=float))
    points = np.array([start] * count + [each.inputs[: len(start)] for each in entries])
    cost = belief.sample(points, references=np.tile(np.arange(count), 2)).cost
    samples = cost[:, :count] - cost[:, count:]
    found = zip(entries, samples.mean(axis=0).tolist(), samples.std(axis=0).tolist(), strict=True)
    return {each.number: (mean, sd) for each, mean, sd in found if np.isfinite(mean + sd)}


class Ledger:
    """Sums of the gains. Their errors come from one model of the start, so the standard deviations add."""

    def __init__(self, state: Mapping[str, Any]) -> None:
        self.open: tuple[Entry, ...] = ()
        self._gains: Gains = {}
        self._closed = np.array([state.get(key, 0) for key in ("readings", "gain", "sd")], dtype=float)
        self._restored_until: float | None = state.get("until")
        self._until = self._restored_until

    def add(self, entry: Entry) -> None:
        if self._restored_until is None or entry.observation.time > self._restored_until:
            self.open = (*self.open[1 - MAX_WAITING :], entry)

    def revise(self, found: Gains) -> None:
        counted = [each for each in self.open if each.number in found]
        if not counted:
            return
        self._closed += _sums([found[each.number] for each in counted[:-REVISED]])
        self._gains = {each.number: found[each.number] for each in counted[-REVISED:]}
        self._until = counted[-1].observation.time
        self.open = tuple(each for each in self.open if each.number >= min(self._gains))

    def benefit(self) -> Benefit | None:
        readings, gain, sd = self._totals()
        return Benefit(gain / readings, sd / readings, round(readings)) if readings else None

    def state(self) -> dict[str, Any]:
        return dict(zip(("readings", "gain", "sd"), self._totals(), strict=True)) | {"until": self._until}

    def _totals(self) -> list[float]:
        totals: list[float] = (self._closed + _sums(list(self._gains.values()))).tolist()
        return totals


def _sums(pairs: Sequence[tuple[float, float]]) -> Vector:
    return np.array([len(pairs), *np.reshape(pairs, (-1, 2)).sum(axis=0)])
