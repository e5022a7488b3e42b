"""Checkpoints: from spots to plain readings, and from any history of readings back to spots."""

from collections.abc import Sequence

import numpy as np

from rto_service.optimizers.interfaces import Reading, Setup, Vector
from rto_service.optimizers.predict.ants import standing
from rto_service.optimizers.predict.frame import lengths
from rto_service.optimizers.predict.spots import MOST_RIVALS, Spots
from rto_service.optimizers.predict.tracker import Tracker

Timed = tuple[Reading, float]  # a reading and its tick

MOST = 1500  # readings
FIRST_RADIUS = 0.1
APART = 0.05  # lone readings closer than this are taken to be on one optimum


def checkpoint(spots: Spots) -> list[Reading]:
    """The leader's readings since its last jump, and one good reading from each rival."""
    readings = spots.leader.window.since_jump()
    for rival in spots.rivals:
        readings += sorted(rival.window.since_jump()[-4:], key=standing)[:1]
    return sorted(readings, key=lambda each: each.time)


def spots(history: Sequence[Timed], setup: Setup) -> Spots:
    """A leader on the trail of readings that ends at the start point, and rivals on the best of the rest."""
    radius = FIRST_RADIUS
    if setup.max_step is not None:
        radius = min(radius, max(float(setup.max_step.min()), 0.01))
    home = np.full(setup.dimensions, 0.5) if setup.start is None else setup.start
    if not history:
        return Spots(Tracker(home, radius, setup), setup)
    recent = [reading for reading, _ in history[-4 * setup.dimensions - 20 :]]
    home = _favourite(recent) if setup.start is None else home
    spread = float(np.median(lengths(np.array([each.x for each in recent]) - home)))
    trail, others = _trail(history, home, max(4 * spread, APART))
    found = Spots(Tracker(home, min(spread, 0.3) if len(trail) > 3 and spread else radius, setup), setup)
    found.leader.resume(trail)
    places = [home]
    for timed in sorted(others, key=lambda timed: standing(timed[0])):
        if len(found.rivals) < MOST_RIVALS and lengths(places - timed[0].x).min() > APART:
            places.append(timed[0].x)
            found.lay(timed[0], APART).resume([timed])
    return found


def _favourite(recent: Sequence[Reading]) -> Vector:
    """The most central of the better half of the latest readings."""
    better = sorted(recent[len(recent) // 2 :], key=standing)[: len(recent) // 4 + 1]
    places = np.array([each.x for each in better])
    return min(better, key=lambda each: float(np.median(lengths(places - each.x)))).x


def _trail(history: Sequence[Timed], place: Vector, reach: float) -> tuple[list[Timed], list[Timed]]:
    """Follows the optimum back in time: the readings that were taken around it, and the others."""
    trail: list[Timed] = []
    others: list[Timed] = []
    for timed in reversed(history):
        way = timed[0].x - place
        if way @ way <= reach**2:
            trail.append(timed)
            place = place + way / (len(place) + 3)
        else:
            others.append(timed)
    return trail[::-1], others
