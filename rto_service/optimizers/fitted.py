"""The default estimate: from a good recent reading, go toward a fit's optimum for as far as it is sure."""

from collections.abc import Sequence

import numpy as np

from rto_service.optimizers.descent import lowest
from rto_service.optimizers.history import History, Recent
from rto_service.optimizers.parts import Estimate, Reading, Setup, Vector
from rto_service.optimizers.spikes import spikes
from rto_service.optimizers.surface import Surface

MEMORY = 50  # readings, times (variables + 2)
WINDOW = 10  # likewise: the readings that speak for the present
STEPPED_WINDOW = 25  # under step limits, the plant is away from the best place for longer
MOST_READINGS, MOST_NUMBERS = 600, 32_000
REACH = 1.5  # times the radius of the readings behind the fit
CAUTION = 2  # doubts added to a predicted cost, and aimed inside a limit
MOST_GAIN = 0.2  # below the anchor, as a share of how far the window's costs reach above it
FRACTIONS = np.array([0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1])[:, None]


class Fitted:
    """A function of the memory alone, so a replayed memory gives the same estimate."""

    def __init__(self, setup: Setup) -> None:
        self._unit = unit = setup.dimensions + 2
        self._window = unit * (WINDOW if setup.max_step is None else STEPPED_WINDOW)
        capacity = min(MEMORY * unit, MOST_READINGS, max(MOST_NUMBERS // unit, 100))
        self._history = History(setup.dimensions, capacity)

    def add(self, reading: Reading) -> None:
        self._history.add(reading)

    def memory(self) -> Sequence[Reading]:
        return self._history.readings()

    def estimate(self) -> Estimate | None:
        if not len(self._history):
            return None
        everything = self._history.recent()
        sound = ~spikes(everything)
        x, age, outputs = (column[sound] for column in everything)
        anchor = self._anchor(age, outputs)
        measured = Estimate(
            x[anchor].clip(0, 1), float(outputs[anchor, 0]), bool((outputs[anchor, 1:] >= 0).all())
        )
        if len(x) < self._unit + 2:
            return measured

        # From here on the anchor costs 0, and every output has a size of about 1.
        outputs[:, 0] -= measured.value
        scale = np.abs(outputs).sum(axis=0) / len(x) + 1e-300
        found = self._refine(Recent(x, age, outputs / scale), measured)
        return Estimate(found.x, measured.value + found.value * float(scale[0]), found.feasible)

    def _anchor(self, age: Vector, outputs: Vector) -> int:
        """The best reading in the window, which loses ten places in the order by the time it leaves."""
        first = max(len(age) - self._window, 0)
        costs, margins = outputs[first:, 0], outputs[first:, 1:]
        violations = (np.maximum(-margins, 0) / (np.abs(margins).sum(axis=0) + 1e-300)).sum(axis=1)
        order = np.lexsort((age[first:], costs, violations))
        order = order[violations[order] == 0] if violations[order[0]] == 0 else order
        places = np.arange(len(order)) + 10 * age[first + order] / self._window
        return first + int(order[0 if len(order) < self._unit + 2 else places.argmin()])

    def _refine(self, recent: Recent, anchor: Estimate) -> Estimate:
        surface = Surface(recent, anchor.x, self._window)
        limited = recent.outputs.shape[1] > 1
        backoff = surface.predict(np.zeros((1, len(anchor.x))))[1][0, 1:] if limited else np.empty(0)
        steps = FRACTIONS * lowest(surface, anchor.x, REACH * surface.radius, CAUTION * backoff)
        values, doubts = surface.predict(steps)

        # A cost far below all that was measured is the polynomial's fancy.
        costs = np.maximum(
            values[:, 0], -MOST_GAIN * _quantile(np.abs(recent.outputs[-self._window :, 0]), 0.9)
        )
        feared = costs + CAUTION * doubts[:, 0]
        # Noise averages out in a fit, but a wrong shape does not: a step must gain more than that.
        misfit = max(float(surface.error[0]) - 2 * _repeatability(recent, 2 * self._window), 0)
        feared[0] -= misfit
        violations = np.maximum(doubts[:, 1:] - values[:, 1:], 0).sum(axis=1)
        best = np.lexsort((feared, violations))[0]

        if (values[best, 1:] >= 0).all():
            proven = bool((recent.outputs[:, 1:] >= 0).all(axis=1).any())
            return Estimate(
                anchor.x + steps[best], 0.0 if misfit and not best else float(costs[best]), proven
            )
        if anchor.feasible and (values[0, 1:] + 2 * surface.error[1:] >= 0).all():
            return Estimate(anchor.x, 0.0)  # measured to keep the limits, and the fit is too rough to deny it
        return Estimate(anchor.x + steps[best], float(costs[best]), feasible=False)


def _repeatability(recent: Recent, count: int) -> float:
    """How much the cost differs between two readings at one point; infinite if too few were repeated."""
    x, costs = recent.x[-count:], recent.outputs[-count:, 0]
    keys = x @ np.sqrt(np.arange(x.shape[1]) + 2.1)  # distinct points get distinct keys
    order = np.argsort(keys, kind="stable")
    keys, costs = keys[order], costs[order]
    changes = np.abs(costs[1:] - costs[:-1])[keys[1:] - keys[:-1] < 1e-12]
    return _quantile(changes, 0.5) if len(changes) >= 3 else np.inf


def _quantile(numbers: Vector, share: float) -> float:
    return float(np.sort(numbers)[int(share * len(numbers))])  # np.quantile is many times slower
