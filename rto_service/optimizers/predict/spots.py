"""The optima that the colony knows: the leader, and its rivals. Each spot is a tracker."""

import math

from rto_service.optimizers.parts import Reading
from rto_service.optimizers.predict.tracker import Tracker

MOST_RIVALS = 20
QUIET = 25  # calm readings after which a jump is news, and not one of a series
HOPE = 1.0
MERGE = 1.0


class Spots:
    def __init__(self, leader: Tracker) -> None:
        self.leader = leader
        self.rivals: list[Tracker] = []
        self._changed = -math.inf  # the tick of the leader's last jump

    def __contains__(self, spot: object) -> bool:
        return spot is self.leader or spot in self.rivals

    def lay(self, spot: Tracker) -> Tracker:
        if len(self.rivals) >= MOST_RIVALS:
            self.rivals.remove(max(self.rivals, key=lambda each: each.rank))
        self.rivals.append(spot)
        return spot

    def outdated(self, rival: Tracker) -> bool:
        """Whether the plant has changed since it was last read."""
        return rival.window.tick < self._changed and rival.estimate is not None

    def most_pressing(self) -> Tracker | None:
        """The best of the rivals that are outdated, or else of those that may be better than the leader."""
        due = [each for each in self.rivals if self.outdated(each)] or list(
            filter(self._contends, self.rivals)
        )
        return min(due, key=lambda each: each.rank, default=None)

    def feed(self, spot: Tracker, reading: Reading, tick: float) -> None:
        leader, jumps, calm = self.leader, spot.window.jumps, spot.calm
        spot.add(reading, tick)
        if spot is leader:
            if spot.window.jumps > jumps and calm > QUIET:
                self._changed = tick
            return
        if spot.rank < leader.rank and not leader.window.suspects and self._beats_leader(spot):
            self.rivals[self.rivals.index(spot)], self.leader = leader, spot
        self._merge(spot)

    def _beats_leader(self, rival: Tracker) -> bool:
        shortfall, value = self.leader.rank
        doubt = self.leader.estimate.value_sd if self.leader.estimate else None
        return rival.proven < (shortfall, value - (doubt or 0.0))

    def _contends(self, rival: Tracker) -> bool:
        shortfall, value = rival.rank
        if rival.window.suspects:
            value = rival.window.samples[-1].reading.cost
        return (shortfall, value - HOPE * rival.hope) < self.leader.rank

    def _merge(self, spot: Tracker) -> None:
        """Of two spots on one optimum, the worse goes."""
        place = spot.centre.tolist()
        for other in (self.leader, *self.rivals):
            worse = (
                other
                if spot is self.leader or (other is not self.leader and spot.rank < other.rank)
                else spot
            )
            if other is not spot and math.dist(place, other.centre.tolist()) < MERGE * max(
                worse.probes.radius, 1e-3
            ):
                self.rivals.remove(worse)
                return
