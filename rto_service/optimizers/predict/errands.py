"""Evaluations away from the leader: which rival or ant gets one, and only where the limits are kept."""

from rto_service.optimizers.interfaces import Setup, Vector
from rto_service.optimizers.predict.ants import Ants
from rto_service.optimizers.predict.frame import in_box
from rto_service.optimizers.predict.spots import Spots
from rto_service.optimizers.predict.tracker import Tracker

ROUTINE = 4  # one errand in so many is routine, however pressing the rivals are
REVISIT = 8  # and one in so many looks at the rival that has waited longest
FRESH = 10.0  # ticks for which a rival's own model vouches for its probes
STUCK = 30  # calm readings past a limit, after which anywhere else is worth a try

Errand = tuple[Tracker | None, Vector]  # who asks, None for an ant, and for which point


class Errands:
    def __init__(self, setup: Setup, ants: Ants) -> None:
        self._ants = ants
        self._revisits = setup.max_step is None  # under step limits one reading is not worth the walk
        self._count = 0

    def next(self, spots: Spots, tick: float, *, at_leisure: bool) -> Errand | None:
        rival = spots.most_pressing()
        if rival is None and not at_leisure:
            return None
        self._count += 1
        if rival is None or (at_leisure and self._count % ROUTINE == 0):
            rival = self._routine(spots)
        leader = spots.leader
        if rival is None:
            point = _drawn_in(self._ants.roam(leader.centre, leader.probes.radius), leader)
            return None if point is None else (None, point)
        point = rival.centre if spots.outdated(rival) else rival.probe()
        if _safe(point, leader) or (rival.proven[0] == 0 and tick - rival.window.tick < FRESH):
            return rival, point
        spots.rivals.remove(rival)
        return None

    def _routine(self, spots: Spots) -> Tracker | None:
        """The rival to look after, or None if it is an ant's turn."""
        if spots.rivals and self._revisits and self._count % REVISIT == 1:
            return min(spots.rivals, key=lambda each: each.window.tick)
        if climbing := [each for each in spots.rivals if not each.settled]:
            return min(climbing, key=lambda each: each.rank)
        lead = self._ants.lead([each.centre for each in spots])
        return None if lead is None else spots.lay(*lead)


def _drawn_in(point: Vector, leader: Tracker) -> Vector | None:
    """The furthest safe point on the way, unless it is hardly beyond the leader's own probes."""
    way = point - leader.centre
    while not _safe(leader.centre + way, leader):
        way = 0.6 * way
        if way @ way < (3 * leader.probes.radius) ** 2:
            return None
    return in_box(leader.centre + way)


def _safe(point: Vector, leader: Tracker) -> bool:
    if not len(leader.window.trusted().margins):
        return True
    if leader.rank[0]:
        return leader.calm > STUCK
    return leader.settled and leader.plan is not None and leader.plan.vouches_for(leader.window.now(point))
