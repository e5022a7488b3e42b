"""The local search: one optimum, followed by a model of the readings around it."""

import math
from collections.abc import Sequence

from rto_service.optimizers.interfaces import Estimate, Reading, Setup, Vector
from rto_service.optimizers.predict.ants import Standing, standing
from rto_service.optimizers.predict.frame import in_box
from rto_service.optimizers.predict.plan import Plan
from rto_service.optimizers.predict.probes import SMALLEST, Probes
from rto_service.optimizers.predict.step import TRUST
from rto_service.optimizers.predict.window import Fit, Verdict, Window

SURE = 3.0  # standard deviations at which a way downhill is beyond doubt
RETREAT = 0.7  # the radius shrinks so after a lone surprise, which may be the model's fault
AFRESH = 0.01  # the least radius of a new start
SPARE = 13  # at the smallest radius there is little left to learn, and only one reading in so many is kept


class Tracker:
    def __init__(self, place: Vector, radius: float, setup: Setup) -> None:
        self.size = len(place)
        self.centre = self._anchor = in_box(place)  # the optimum, and the mean of the latest readings
        self.window = Window(self.size)
        self.probes = Probes(setup, radius)
        self.plan: Plan | None = None
        self.estimate: Estimate | None = None
        self.rank: Standing = (math.inf, math.inf)
        self.hope = 0.0
        self.readings = 0
        self.since_jump = 0  # readings
        self.calm = 0  # readings since it last jumped or travelled
        self.established = False  # it has settled at some time
        self.failures = 0  # in a row
        self._unused = 0  # readings since the last plan
        self._rushing = self._checked = False

    @property
    def settled(self) -> bool:
        return self.calm >= self.size + 4

    @property
    def proven(self) -> Standing:
        """Its rank, claiming no more than two of its last three readings have shown."""
        if self.estimate is None or self.estimate.value_sd is None or self.window.suspects:
            return math.inf, math.inf
        shown = sorted(standing(each.reading) for each in self.window.samples[-3:])[1]
        return max((self.rank[0], self.estimate.value + self.estimate.value_sd), shown)

    def probe(self) -> Vector:
        window, radius = self.window, self.probes.radius
        if window.suspects and not self._checked:
            self._checked = True  # An outlier leaves the last trusted point as it was, and a jump does not.
            return in_box(window.trusted().x)
        offset = radius * self.probes.next()
        if window.fit is None or self.plan is None:
            return in_box(self.centre + self.probes.shape @ offset)
        frame = window.fit.frame
        return in_box(self.centre + frame.axes @ self.plan.inside_limits(offset / frame.radius, radius))

    def add(self, reading: Reading, tick: float) -> None:
        window = self.window
        self.readings, self.since_jump, self.calm = self.readings + 1, self.since_jump + 1, self.calm + 1
        self.failures, self._checked = 0, False
        memory = min(self.readings, 2 if self._rushing else self.size + 3)
        self._anchor = in_box(self._anchor + (reading.x - self._anchor) / memory)
        spare = self.probes.radius <= SMALLEST and self.settled and self.readings % SPARE > 0
        verdict = window.add(reading, tick, self.centre, spare=spare)
        if verdict is Verdict.SPARED:
            return
        self._unused += 1
        if verdict is Verdict.JUMP:
            self._brace()
        elif verdict is Verdict.CLEARED:
            self.probes.zoom(RETREAT)
        if window.stale:
            self._refit(2 if verdict is Verdict.JUMP else 1)
        elif window.suspects or (self.settled and not len(reading.margins) and 2 * self._unused < self.size):
            return  # One more reading hardly moves a settled optimum, and a suspect one must not.
        if window.fit is None:
            self._grope()
        else:
            self._pace(self._move(window.fit), window.fit)

    def coast(self, tick: float) -> None:
        """While the plant is away, the optimum goes on as the model predicts."""
        if self.window.fit is not None:
            self.window.wait(tick)
            self._anchor = self.centre
            self._move(self.window.fit)

    def start_afresh(self) -> None:
        """Keeps only the latest reading and the probes' shape."""
        latest = self.window.samples[-1].reading, self.window.tick
        self.window, self.plan, self._rushing = Window(self.size), None, False
        self.centre = self._anchor = in_box(latest[0].x)
        widening = max(1.0, AFRESH / self.probes.radius)
        self.probes.zoom(widening)
        self.hope, self.calm = self.hope * widening, 0
        self.resume([latest])

    def resume(self, history: Sequence[tuple[Reading, float]]) -> None:
        """Takes up earlier readings all at once."""
        for reading, tick in history:
            self.window.add(reading, tick, reading.x)
        self.readings = len(history)
        for _ in range(4 if history else 0):
            self._refit(3)
            if self.window.fit is None:
                self._grope()
                return
            self._move(self.window.fit)

    def _refit(self, rounds: int) -> None:
        if self.plan is not None:
            self.probes.reshape(self.plan.step.stiffness, self.readings)
        self.window.refit(self.centre, self.probes.radius, self.probes.shape, rounds)

    def _brace(self) -> None:
        self.calm = self.since_jump = 0
        if self.plan is not None:
            shift, slopes = self.plan.explain(self.window.last_jump)
            self.window.expect_jump(slopes)
            self.probes.leap(shift)

    def _grope(self) -> None:
        """Without a model the best reading is the estimate, and readings all alike call for wider probes."""
        best = min((each.reading for each in reversed(self.window.samples)), key=standing)
        self.plan, self.rank, self._unused = None, standing(best), 0
        self.estimate = Estimate(in_box(best.x), best.cost, not self.rank[0])
        if len(self.window.samples) > 2:
            self.probes.zoom(1.2)

    def _move(self, fit: Fit) -> Plan:
        prices = None if self.plan is None else self.plan.prices
        plan = self.plan = Plan(fit, self.window.now(self.centre), self._anchor, self.probes.radius, prices)
        self.centre, self.estimate, self.hope = plan.centre, plan.estimate, plan.hope
        self.rank = plan.shortfall, plan.estimate.value
        return plan

    def _pace(self, plan: Plan, fit: Fit) -> None:
        """Sets the radius, and asks for a new frame when the probes have left the old one."""
        latest = [standing(each.reading) for each in self.window.samples[-3:]]
        downhill = latest[-1] == min(latest) and plan.stride**2 > SURE**2 * plan.variance
        self._rushing = plan.travel > TRUST and downhill and not self.window.suspects
        if self._rushing:
            self.probes.rush()
        elif not self.window.suspects:
            self.probes.resize(plan.variance, plan.travel, fit.model.lessons, self._unused)
        self._unused = 0
        if plan.travel > 1:
            self.calm = 0
        self.established |= self.settled
        if not fit.frame.holds(self.centre, self.probes.radius):
            self.window.expire()
