"""The optima that the colony knows: the leader, and its rivals. Each spot is a tracker."""

import math
from collections.abc import Iterator

from rto_service.optimizers.interfaces import Reading, Setup
from rto_service.optimizers.predict.step import TRUST
from rto_service.optimizers.predict.tracker import Tracker
from rto_service.optimizers.predict.window import LONGEST_ABSENCE

MOST_RIVALS = 20
QUIET = 25  # calm readings after which a jump is news, and not one of a series
STIRRED = 50  # rounds of probes
SCOUT = 0.25  # a new spot's radius, as a share of its distance from anything better
NARROWEST, WIDEST = 1e-3, 0.1  # radii of a new spot


class Spots:
    def __init__(self, leader: Tracker, setup: Setup) -> None:
        self.leader = leader
        self.rivals: list[Tracker] = []
        self._setup = setup
        self._jumped = self._changed = -math.inf  # ticks of the leader's last jump, and last out of a calm

    def __iter__(self) -> Iterator[Tracker]:
        return iter((self.leader, *self.rivals))

    def lay(self, reading: Reading, room: float) -> Tracker:
        """A new rival at a reading that has nothing better within `room`."""
        if len(self.rivals) >= MOST_RIVALS:
            self.rivals.remove(max(self.rivals, key=lambda each: each.rank))
        self.rivals.append(Tracker(reading.x, min(max(SCOUT * room, NARROWEST), WIDEST), self._setup))
        return self.rivals[-1]

    def stirred(self, tick: float) -> bool:
        """Whether the plant changed so lately that the rivals may not all have had their look."""
        return bool(self.rivals) and tick - self._jumped < STIRRED * (self.leader.size + 2)

    def outdated(self, rival: Tracker) -> bool:
        """Whether the plant has changed since it was last read."""
        return rival.window.tick < self._changed and rival.estimate is not None

    def most_pressing(self) -> Tracker | None:
        """The best of the rivals that are outdated, or else of those that may be better than the leader."""
        due = list(filter(self.outdated, self.rivals)) or filter(self._contends, self.rivals)
        return min(due, key=lambda each: each.rank, default=None)

    def feed(self, spot: Tracker, reading: Reading, tick: float) -> None:
        leader, calm, absent = self.leader, spot.calm, tick - spot.window.tick > LONGEST_ABSENCE
        outdated = self.outdated(spot)
        spot.add(reading, tick)
        jumped = spot.since_jump == 0
        if spot is leader:
            if jumped:
                self._jumped, self._changed = tick, tick if calm > QUIET else self._changed
            return
        if outdated or (jumped and absent):
            spot.start_afresh()
        if leader.plan and math.dist(spot.centre, leader.centre) < TRUST * leader.probes.radius:
            self.rivals.remove(spot)  # The leader's own probes cover it, with a longer record.
            return
        if spot.rank < leader.rank and self._beats_leader(spot):
            self.rivals[self.rivals.index(spot)], self.leader = leader, spot
        self._merge(spot)

    def _beats_leader(self, rival: Tracker) -> bool:
        leader = self.leader
        if leader.window.suspects or (not rival.established and leader.since_jump < 3 * (leader.size + 2)):
            return False  # The leader may yet recover, and it knows more.
        doubt = leader.estimate.value_sd if leader.estimate else None
        return rival.proven < (leader.rank[0], leader.rank[1] - (doubt or 0.0))

    def _contends(self, rival: Tracker) -> bool:
        shortfall, value = rival.rank
        if rival.window.suspects:
            value = rival.window.samples[-1].reading.cost
        return (shortfall, value - rival.hope) < self.leader.rank

    def _merge(self, spot: Tracker) -> None:
        """A spot goes when a better one lies within its radius."""
        place = spot.centre.tolist()
        for other in self:
            worse = max(spot, other, key=lambda each: (each is not self.leader, each.rank))
            if other is not spot and math.dist(place, other.centre) < max(worse.probes.radius, NARROWEST):
                self.rivals.remove(worse)
                return
