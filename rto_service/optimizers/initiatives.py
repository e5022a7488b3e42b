"""What an ant does when neither channel has news for it. This is all that tells the colonies apart."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rto_service.optimizers.colony import Ant, Colony, Moves
from rto_service.optimizers.interfaces import Vector
from rto_service.optimizers.settings import MANY_VARIABLES, HciacSettings
from rto_service.optimizers.simplex import LocalSearch, regular_simplex


def farthest_visible(distances: Vector, zone: float) -> float:
    """HCIAC's rule: the zone shrinks to the farthest spot in it."""
    return float(distances[distances <= zone].max())


def smallest_change(distances: Vector, zone: float) -> float:
    """DHCIAC's rule: the zone goes to the spot nearest its edge, inside or out."""
    return float(distances[np.abs(distances - zone).argmin()])


def wander(colony: Colony, ant: Ant) -> Moves:
    """CIAC: a random move. A gain is made known on both channels, and after a loss the ant goes back."""
    origin, before = ant.place, ant.reading
    yield from colony.move(ant, colony.around(ant))
    if colony.rank(ant.reading) < colony.rank(before):
        colony.send(ant.reading)
        colony.spots.deposit(ant.place, colony.quality(ant))
    elif ant.reading is not before:
        yield from colony.move(ant, origin)


@dataclass(frozen=True)
class Hybrid:
    """HCIAC and DHCIAC: an ant sends messages until its motivation is high enough for a local search."""

    settings: HciacSettings
    local_search: LocalSearch
    resize: Callable[[Vector, float], float]

    def __call__(self, colony: Colony, ant: Ant) -> Moves:
        response = self.settings.motivation_threshold, self.settings.motivation_power
        if colony.responds(ant.motivation, *response):
            yield from self._search(colony, ant)
            self._mark(colony, ant)
            ant.motivation = 0.0
            if ant.scout and _has_nothing_to_watch(colony, ant):
                yield from colony.scatter(ant)
            return
        if colony.responds(1 - ant.motivation, *response):
            colony.send(ant.reading)
            ant.motivation = min(ant.motivation + self.settings.motivation_step, 1.0)
        yield from colony.move(ant, colony.around(ant))

    def _search(self, colony: Colony, ant: Ant) -> Moves:
        setup = colony.setup
        edge = np.minimum(
            np.full(setup.dimensions, ant.zone), 1.0 if setup.max_step is None else setup.max_step
        )
        budget = self.settings.local_evaluations * max(setup.dimensions, MANY_VARIABLES) // MANY_VARIABLES
        best = yield from self.local_search(regular_simplex(ant.place, edge, setup.rng), budget, colony.rank)
        if best is not None:
            colony.settle(ant, best)

    def _mark(self, colony: Colony, ant: Ant) -> None:
        distances = colony.spots.distances(ant.place)
        if (distances <= ant.zone).any():
            colony.spots.reinforce(int(distances.argmin()))
            ant.zone = min(self.resize(distances, ant.zone), 1.0)
            if ant.zone < self.settings.min_zone:
                ant.zone = colony.draw_zone()
        else:
            colony.spots.deposit(ant.place, colony.quality(ant))


def _has_nothing_to_watch(colony: Colony, scout: Ant) -> bool:
    """Whether its place is the colony's worst, or a better ant is in sight."""
    own = colony.rank(scout.reading)
    as_good = [ant for ant in colony.ants if ant is not scout and colony.rank(ant.reading) <= own]
    if len(as_good) == len(colony.ants) - 1:
        return bool(as_good)
    return any(math.dist(ant.place, scout.place) < scout.zone for ant in as_good)
