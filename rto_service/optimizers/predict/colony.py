"""The colony: who gets the next evaluation, the leader, a rival or an ant, and who gets each reading."""

import math
from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from rto_service.optimizers.interfaces import Estimate, Picture, Reading, Setup, Vector
from rto_service.optimizers.predict import recall
from rto_service.optimizers.predict.ants import Ants, standing
from rto_service.optimizers.predict.budget import Budget
from rto_service.optimizers.predict.clock import Clock
from rto_service.optimizers.predict.errands import Errand, Errands
from rto_service.optimizers.predict.frame import in_box
from rto_service.optimizers.predict.spots import Spots
from rto_service.optimizers.predict.tracker import Tracker

GIVE_UP = 4  # failed readings in a row
FEW_STEPS = 3  # a probe this near is cut short to one step, and not walked to
COASTING = (4.0, 80.0)  # ticks since the leader's last reading, between which its estimate is a prediction


@dataclass(frozen=True, slots=True, eq=False)
class Probe:
    """A tracker's ticket. An ant needs none."""

    spot: Tracker
    asked: Vector


class Colony:
    def __init__(self, setup: Setup, explore: float) -> None:
        self._setup = setup
        self._clock = Clock()
        self._ants = Ants(setup.rng)
        self._errands = Errands(setup, self._ants)
        self._budget = Budget(setup, explore)
        self._history: deque[recall.Timed] | None = deque(maxlen=recall.MOST)  # until the first proposal
        self._spots: Spots | None = None
        self._last: Tracker | None = None  # who made the last proposal

    @property
    def spots(self) -> Spots:
        if self._spots is None:
            self._spots = recall.spots(list(self._history or ()), self._setup)
        return self._spots

    def propose(self, position: Vector | None) -> tuple[Hashable, Vector]:
        spots, self._history = self.spots, None
        who, point = self._errand() or (spots.leader, spots.leader.probe())
        moves = 1
        if position is not None and self._setup.max_step is not None:
            point, moves = self._within_steps(who, position, point, self._setup.max_step)
        self._last = who
        self._budget.spend(moves, away=who is not spots.leader, saving=bool(spots.rivals))
        return None if who is None else Probe(who, point), point

    def learn(self, ticket: Hashable, reading: Reading | None) -> None:
        if not isinstance(ticket, Probe) or ticket.spot not in self.spots:
            if reading is not None:
                self._report(reading)
        elif reading is None:
            self._fail(ticket.spot)
        else:
            ticket.spot.probes.outgrow(math.dist(ticket.asked, reading.x))
            self.spots.feed(ticket.spot, reading, self._clock.now)

    def notice(self, reading: Reading) -> None:
        if self._history is not None:
            self._history.append((reading, self._clock.now))
            self._spots = None
        elif math.dist(reading.x, self.spots.leader.centre) < 3 * self.spots.leader.probes.radius:
            self.spots.feed(self.spots.leader, reading, self._clock.now)
        else:
            self._report(reading)

    def picture(self) -> Picture:
        spots = [self.spots.leader, *sorted(self.spots.rivals, key=lambda each: each.rank)]
        return Picture(
            [each.x for each in self._ants.readings],
            [(each.centre, 1 / place) for place, each in enumerate(spots, 1) if each.estimate],
        )

    def add(self, reading: Reading) -> None:
        tick = self._clock.tick(reading.time)
        if self._history is None and self._setup.max_step is not None:
            leader = self.spots.leader
            if COASTING[0] < leader.window.unread(tick) < COASTING[1]:
                leader.coast(tick)

    def estimate(self) -> Estimate | None:
        return self.spots.leader.estimate

    def memory(self) -> Sequence[Reading]:
        return recall.checkpoint(self.spots) if self._history is None else [each for each, _ in self._history]

    def _errand(self) -> Errand | None:
        """Work away from the leader, if it can be spared."""
        leader, tick = self.spots.leader, self._clock.now
        urgent = self.spots.stirred(tick)
        busy = leader.window.suspects if urgent else leader.window.uneasy
        if busy or leader.since_jump < leader.size + 2 or not self._budget.allows(urgent=urgent):
            return None
        if self._setup.max_step is not None and leader.plan and leader.plan.needs_watching:
            return None
        return self._errands.next(self.spots, tick, at_leisure=self._budget.allows(urgent=False))

    def _within_steps(
        self, who: Tracker | None, position: Vector, point: Vector, max_step: Vector
    ) -> tuple[Vector, int]:
        """The point to propose, and the moves it takes. A tracker on its way plans each step anew."""
        steps = float((np.abs(point - position) / max_step).max())
        if who is None or steps <= 1 or (steps >= FEW_STEPS and (who is not self._last or who.settled)):
            return point, max(1, math.ceil(steps))
        return in_box(position + (point - position) / steps), 1

    def _report(self, reading: Reading) -> None:
        """A reading that belongs to no spot. One that beats them all becomes a spot at once."""
        spots, leader = self.spots, self.spots.leader
        shortfall, value = min(each.rank for each in spots)
        if leader.estimate is None:
            spots.feed(leader, reading, self._clock.now)
        elif standing(reading) < (shortfall, value - leader.hope):
            spots.lay(reading, math.dist(reading.x, leader.centre)).add(reading, self._clock.now)
        else:
            self._ants.report(reading)

    def _fail(self, spot: Tracker) -> None:
        """Where readings keep failing, a rival is dropped, and the leader goes back to where they did not."""
        spot.failures += 1
        if spot.failures % GIVE_UP:
            return
        if spot is not self.spots.leader:
            self.spots.rivals.remove(spot)
        elif spot.estimate is None:
            spot.probes.zoom(1.5)
        else:
            spot.centre = in_box(spot.window.trusted().x)
