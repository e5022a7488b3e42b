"""The colony: who gets the next evaluation, the leader, a rival or an ant, and who gets each reading."""

import math
from collections import deque
from collections.abc import Hashable, Sequence

import numpy as np

from rto_service.optimizers.parts import Estimate, Picture, Reading, Setup, Vector
from rto_service.optimizers.predict import recall
from rto_service.optimizers.predict.ants import Ants, standing
from rto_service.optimizers.predict.budget import Budget
from rto_service.optimizers.predict.clock import Clock
from rto_service.optimizers.predict.spots import Spots
from rto_service.optimizers.predict.tracker import Tracker

SCOUT = 0.25  # a new spot's radius, as a share of its distance from anything better
REVISIT = 8  # one errand in this many looks at the rival that has waited longest
GIVE_UP = 4  # failed readings in a row
FEW_STEPS = 3  # a probe this near is cut short to one step; a further one is walked to

Errand = tuple[Tracker | None, Vector]  # who asks, None for an ant, and for which point


class Colony:
    def __init__(self, setup: Setup, explore: float) -> None:
        self._setup = setup
        self._clock = Clock()
        self._ants = Ants(setup.rng)
        self._budget = Budget(setup, explore)
        self._history: deque[recall.Timed] | None = deque(maxlen=recall.MOST)  # until the first proposal
        self._spots: Spots | None = None
        self._errands = 0

    @property
    def spots(self) -> Spots:
        if self._spots is None:
            self._spots = recall.spots(list(self._history or ()), self._setup)
        return self._spots

    def propose(self, position: Vector | None) -> tuple[Hashable, Vector]:
        spots, self._history = self.spots, None
        who, point = self._errand() or (spots.leader, spots.leader.probe())
        steps = 1.0
        if position is not None and self._setup.max_step is not None:
            steps = max(1.0, float((np.abs(point - position) / self._setup.max_step).max()))
            if steps < FEW_STEPS and who is not None:
                point, steps = np.clip(position + (point - position) / steps, 0.0, 1.0), 1.0
        self._budget.spend(math.ceil(steps), away=who is not spots.leader, saving=bool(spots.rivals))
        return who, point

    def learn(self, ticket: Hashable, reading: Reading | None) -> None:
        if isinstance(ticket, Tracker) and ticket in self.spots:
            if reading is None:
                self._fail(ticket)
            else:
                self.spots.feed(ticket, reading, self._clock.now)
        elif reading is not None:
            self._report(reading)

    def notice(self, reading: Reading) -> None:
        if self._history is not None:
            self._history.append((reading, self._clock.now))
            self._spots = None
            return
        leader = self.spots.leader
        if leader.estimate is None or math.dist(reading.x, leader.centre) < 3 * leader.probes.radius:
            self.spots.feed(leader, reading, self._clock.now)
        else:
            self._report(reading)

    def picture(self) -> Picture:
        spots = [self.spots.leader, *sorted(self.spots.rivals, key=lambda each: each.rank)]
        return Picture(
            [each.x for each in self._ants.readings],
            [(each.centre, 1 / place) for place, each in enumerate(spots, 1) if each.estimate],
        )

    def add(self, reading: Reading) -> None:
        self._clock.tick(reading.time)

    def estimate(self) -> Estimate | None:
        return self.spots.leader.estimate

    def memory(self) -> Sequence[Reading]:
        return recall.checkpoint(self.spots) if self._history is None else [each for each, _ in self._history]

    def _errand(self) -> Errand | None:
        """Work away from the leader, if it can be spared and there is a safe point for it."""
        spots, leader = self.spots, self.spots.leader
        if not self._budget.allows(urgent=True) or leader.window.suspects or leader.estimate is None:
            return None
        at_leisure = self._budget.allows(urgent=False)
        rival = spots.most_pressing()
        if rival is None and not at_leisure:
            return None
        self._errands += 1
        if rival is None or (at_leisure and self._errands % 4 == 0):
            rival = self._routine()
        if rival is None:
            point = self._safe(self._ants.roam(leader.centre, leader.probes.radius))
        elif spots.outdated(rival):
            point = rival.centre
        elif len(rival.window.samples) < 2 * rival.size + 4:
            point = self._safe(rival.probe())
        else:
            point = rival.probe()
        return None if point is None else (rival, point)

    def _routine(self) -> Tracker | None:
        """The rival to look after, or None if it is an ant's turn."""
        rivals = self.spots.rivals
        if rivals and self._errands % REVISIT == 1 and self._setup.max_step is None:
            return min(rivals, key=lambda each: each.window.tick)
        if climbing := [each for each in rivals if not each.settled]:
            return min(climbing, key=lambda each: each.rank)
        lead = self._ants.lead([each.centre for each in (self.spots.leader, *rivals)])
        return None if lead is None else self._lay(*lead)

    def _safe(self, point: Vector) -> Vector | None:
        """The point, drawn in until the leader's model vouches that it keeps the limits."""
        leader = self.spots.leader
        if not len(leader.window.samples[-1].reading.margins) or (leader.rank[0] and leader.settled):
            return point
        way = point - leader.centre
        while leader.settled and way @ way > leader.probes.radius**2:
            if leader.keeps_limits(leader.centre + way):
                return leader.centre + way
            way = 0.6 * way
        return None

    def _report(self, reading: Reading) -> None:
        leader = self.spots.leader
        best = min(each.rank for each in (leader, *self.spots.rivals))
        if leader.estimate is None:
            self.spots.feed(leader, reading, self._clock.now)
        elif standing(reading) < (best[0], best[1] - leader.hope):
            self._lay(reading, math.dist(reading.x, leader.centre)).add(reading, self._clock.now)
        else:
            self._ants.report(reading)

    def _lay(self, reading: Reading, room: float) -> Tracker:
        radius = min(max(SCOUT * room, 1e-3), recall.FIRST_RADIUS)
        return self.spots.lay(Tracker(reading.x, radius, self._setup.rng))

    def _fail(self, spot: Tracker) -> None:
        spot.failures += 1
        if spot.failures < GIVE_UP:
            return
        if spot is not self.spots.leader:
            self.spots.rivals.remove(spot)
        elif spot.estimate is None:
            spot.probes.zoom(1.2)
