"""The default estimate: from a good recent reading, go toward a fit's optimum for as far as it is sure."""

import math
from collections.abc import Sequence

import numpy as np

from rto_service.optimizers.descent import lowest
from rto_service.optimizers.history import History, Recent
from rto_service.optimizers.interfaces import Estimate, Reading, Setup, Vector
from rto_service.optimizers.repeats import Repeats, quantile
from rto_service.optimizers.spikes import spikes
from rto_service.optimizers.surface import Surface

MEMORY = 50  # readings, times (variables + 2)
WINDOW = 10  # likewise: the readings that speak for the present
STEPPED_WINDOW = 25  # under step limits, the plant is away from the best place for longer
MOST_READINGS, MOST_NUMBERS = 600, 32_000
REACH = 1.5  # times the radius of the readings behind the fit
LONGEST_STEP = 0.18  # of the box's diagonal: a fit over the whole box is seldom the right shape
CAUTION = 2  # doubts added to a predicted cost, and aimed inside a limit
MOST_GAIN = 0.25  # below the anchor, as a share of how far the window's costs reach above it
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
        repeats = Repeats(x, outputs[:, 0])
        since = repeats.last_jump()
        index = self._anchor(age, outputs, since)
        keeps_limits = bool((outputs[index, 1:] >= 0).all())
        anchor = Estimate(x[index].clip(0, 1), float(outputs[index, 0]), keeps_limits)
        if len(x) < self._unit + 2:
            return anchor

        # From here on the anchor costs 0, and every output has a size of about 1.
        outputs[:, 0] -= anchor.value
        scale = np.abs(outputs).sum(axis=0) / len(x) + 1e-300
        outputs /= scale
        surface = Surface(Recent(x, age, outputs), anchor.x, self._window, since)
        # Noise averages out in a fit, but a wrong shape does not.
        misfit = max(float(surface.error[0] - 2 * repeats.usual_change(2 * self._window) / scale[0]), 0)
        x, cost, feasible = _step_from(anchor, surface, misfit, outputs[-self._window :, 0])
        ever_kept = bool((outputs[:, 1:] >= 0).all(axis=1).any())
        return Estimate(x, anchor.value + cost * float(scale[0]), feasible and ever_kept)

    def _anchor(self, age: Vector, outputs: Vector, since: int) -> int:
        """The best reading in the window, where a reading drops ten places in the order as it ages."""
        first = max(len(age) - self._window, since)
        costs, margins = outputs[first:, 0], outputs[first:, 1:]
        violations = (np.maximum(-margins, 0) / (np.abs(margins).sum(axis=0) + 1e-300)).sum(axis=1)
        order = np.lexsort((age[first:], costs, violations))
        if violations[order[0]] == 0:
            order = order[violations[order] == 0]
        places = np.arange(len(order)) + 10 * age[first + order] / self._window
        return first + int(order[places.argmin()])


def _step_from(
    anchor: Estimate, surface: Surface, misfit: float, recent_costs: Vector
) -> tuple[Vector, float, bool]:
    """The place, cost and feasibility of the point toward the fit's optimum whose feared cost is lowest."""
    limited = len(surface.value) > 1
    backoff = surface.predict(np.zeros((1, len(anchor.x))))[1][0, 1:] if limited else np.empty(0)
    reach = min(REACH * surface.radius, LONGEST_STEP * math.sqrt(len(anchor.x)))
    steps = FRACTIONS * lowest(surface, anchor.x, reach, CAUTION * backoff)
    values, doubts = surface.predict(steps)

    # A cost far below all that was measured is the polynomial's fancy; a close fit is believed a little more.
    sizes = np.abs(recent_costs)
    spread = max(quantile(sizes, 0.75), quantile(sizes, 0.9) - 40 * float(surface.error[0]))
    costs, margins = np.maximum(values[:, 0], -MOST_GAIN * spread), values[:, 1:]
    feared = costs + CAUTION * doubts[:, 0]
    # Where the shape is wrong, the anchor's own reading is worth more than the fit.
    feared[0] -= CAUTION * misfit
    costs[0] -= min(max(costs[0], -CAUTION * misfit), CAUTION * misfit)
    best = np.lexsort((feared, np.maximum(doubts[:, 1:] - margins, 0).sum(axis=1)))[0]

    feasible = bool((margins[best] >= 0).all())
    if not feasible and anchor.feasible and (margins[0] + CAUTION * surface.error[1:] >= 0).all():
        return anchor.x, float(costs[0]), True  # it was measured so, and the fit is too rough to deny it
    return anchor.x + steps[best], float(costs[best]), feasible
