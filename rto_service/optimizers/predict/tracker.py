"""The local search: one optimum, followed by a model of the readings around it."""

import math
from collections.abc import Sequence

import numpy as np

from rto_service.optimizers.parts import Estimate, Reading, Vector
from rto_service.optimizers.predict import probes
from rto_service.optimizers.predict.ants import Standing, standing
from rto_service.optimizers.predict.model import Expansion
from rto_service.optimizers.predict.probes import Probes
from rto_service.optimizers.predict.step import TRUST, Step, Walls, best_step, lengths, nearest_inside
from rto_service.optimizers.predict.window import Fit, Window

ESTIMATE_CAUTION = 1.0  # standard deviations by which the estimate keeps each limit,
PROBE_CAUTION = 2.0  # and by which a probe does
SURE = 3.0  # standard deviations at which a way downhill is beyond doubt
STRIDE = 2


class Tracker:
    def __init__(self, place: Vector, radius: float, rng: np.random.Generator) -> None:
        self.size = len(place)
        self.centre = self._anchor = _in_box(place)  # the optimum, and the mean of the latest readings
        self.window = Window(self.size)
        self.probes = Probes(self.size, radius, rng)
        self.estimate: Estimate | None = None
        self.rank: Standing = (math.inf, math.inf)
        self.hope = 0.0  # how much lower the cost may turn out to be, on a closer look
        self.calm = 0  # readings since it last jumped or travelled
        self.failures = 0  # in a row
        self._seen = self._unused = 0
        self._rushing = self._checked = False
        self._prices: Vector | None = None  # the walls' forces, in the plant's units
        self._plan: tuple[Expansion, Step] | None = None

    @property
    def settled(self) -> bool:
        return self.calm >= self.size + 4

    @property
    def proven(self) -> Standing:
        """Its rank, claiming no more than its latest readings have shown."""
        if self.estimate is None or self.estimate.value_sd is None or self.window.suspects:
            return math.inf, math.inf
        best = min(each.reading.cost for each in self.window.since_jump()[-self.size - 2 :])
        return self.rank[0], max(self.estimate.value + self.estimate.value_sd, best)

    def probe(self) -> Vector:
        window = self.window
        if window.suspects and not self._checked:
            # An outlier leaves the last trusted reading as it was, and a jump does not.
            self._checked = True
            return _in_box(window.samples[max(-len(window.suspects) - 1, -len(window.samples))].reading.x)
        offset = self.probes.radius * self.probes.next()
        if window.fit is None or self._plan is None:
            return _in_box(self.centre + self.probes.shape @ offset)
        offset = offset / window.fit.frame.radius
        local, step = self._plan
        if len(local.value) > 1 and not step.restoring:
            offset = self._inside_limits(offset, local, window.fit)
        return _in_box(self.centre + window.fit.frame.axes @ offset)

    def keeps_limits(self, x: Vector) -> bool:
        """Whether the model vouches for a point, however far."""
        if self.window.fit is None:
            return False
        frame, gauge, model = self.window.fit
        mean, variance, _ = model.forecast(frame.point(self.window.now(x)))
        return bool(((mean - PROBE_CAUTION * np.sqrt(variance)) * gauge.spread + gauge.middle)[1:].min() >= 0)

    def add(self, reading: Reading, tick: float) -> None:
        window = self.window
        sample = window.keep(reading, tick)
        self._seen, self._unused, self.calm = self._seen + 1, self._unused + 1, self.calm + 1
        self.failures, self._checked = 0, False
        memory = min(self._seen, 2 if self._rushing else self.size + 3)
        self._anchor = _in_box(self._anchor + (reading.x - self._anchor) / memory)
        jump = None if window.fit is None else window.judge(sample, window.fit)
        if jump is not None:
            self._brace(jump)
        if window.stale:
            self._refit(1 if jump is None else 2)
        elif self.settled and not len(reading.margins) and self._unused * STRIDE < self.size:
            return  # one more reading among many hardly moves a settled optimum
        if window.fit is None:
            self._grope()
        else:
            self._advance(window.fit)

    def resume(self, history: Sequence[tuple[Reading, float]]) -> None:
        """Takes up earlier readings all at once."""
        for reading, tick in history:
            self.window.keep(reading, tick)
        self._seen = len(history)
        for _ in range(4 if history else 0):
            self._refit(3)
            if self.window.fit is None:
                self._grope()
                return
            self._move(self.window.fit)

    def _refit(self, rounds: int) -> None:
        if self._plan is not None:
            self.probes.reshape(self._plan[1].stiffness, self._seen)
        self._plan = None
        self.window.refit(self.centre, self.probes.radius, self.probes.shape, rounds)

    def _brace(self, jump: Vector) -> None:
        """If the optimum shifts by D on a curvature h, the cost jumps by h D²/2 and its slope by h D."""
        self.calm = 0
        if self._plan is not None and self.window.fit is not None:
            bend = self._plan[1].stiffness.trace() / self.size
            self.window.expect_jump(jump, np.sqrt(2 * min(bend, 2.0) * jump))
            self.probes.leap(self.window.fit.frame.radius * math.sqrt(2 * jump[0] / bend))

    def _grope(self) -> None:
        """Without a model, the best reading is the estimate; and readings all alike call for wider probes."""
        best = min((each.reading for each in reversed(self.window.samples)), key=standing)
        self.rank, self.hope = standing(best), 0.0
        self.estimate = Estimate(_in_box(best.x), best.cost, not self.rank[0])
        if len(self.window.samples) > 2:
            self.probes.zoom(1.2)

    def _advance(self, fit: Fit) -> None:
        step, travel = self._move(fit)
        zoom, variance = self.probes.radius / fit.frame.radius, abs(step.covariance.trace())
        latest = [standing(each.reading) for each in self.window.samples[-3:]]
        sure = step.move @ step.move > SURE**2 * variance and latest[-1] == min(latest)
        self._rushing = travel > TRUST and sure and not self.window.suspects
        if self._rushing:
            self.probes.zoom(probes.RUSH)
        elif not self.window.suspects:
            self.probes.resize(variance / zoom**2, travel, fit.model.lessons, self._unused)
        self._unused = 0
        if travel > 1:
            self.calm = 0
        offset = fit.frame.point(self.window.now(self.centre))[:-2]
        if not 0.5 < self.probes.radius / fit.frame.radius < 2 or offset @ offset > 9:
            self.window.expire()

    def _move(self, fit: Fit) -> tuple[Step, float]:
        """To the model's optimum for the present, as far as it is trusted. Returns its lead in radii."""
        frame, gauge, model = fit
        zoom, unit = self.probes.radius / frame.radius, float(gauge.spread[0])
        local = model.expand(frame.point(self.window.now(self.centre)))
        exchange = np.concatenate([gauge.spread[1:], np.ones(2 * self.size)]) / unit
        forces = 0 * exchange if self._prices is None else np.minimum(self._prices * exchange, 1e9)
        backoff = ESTIMATE_CAUTION * np.sqrt(local.value_variance[1:]) + 0.01 * zoom * lengths(
            local.slope[1:]
        )
        step = best_step(local, self._walls(local, backoff, fit), forces, zoom)
        self._prices = step.forces / exchange

        ahead = (self.centre - self._anchor) @ frame.inward + step.move
        travel = math.sqrt(ahead @ ahead) / zoom
        centre = _in_box(self._anchor + frame.axes @ ahead / max(1.0, travel / TRUST))
        local = local.moved((centre - self.centre) @ frame.inward)
        self.centre, self._plan = centre, (local, step)

        value, *margins = (local.value * gauge.spread + gauge.middle).tolist()
        value_sd = unit * math.sqrt(local.value_variance[0])
        x_sd = np.sqrt(np.abs(((frame.axes @ step.covariance) * frame.axes).sum(axis=1)))
        self.rank = (-sum(min(margin, 0.0) for margin in margins), value)
        self.hope = unit * step.stiffness.trace() / self.size * zoom**2 + 2 * value_sd
        self.estimate = Estimate(centre, value, not self.rank[0], value_sd, x_sd)
        return step, travel

    def _walls(self, local: Expansion, backoff: Vector, fit: Fit) -> Walls:
        margins = local.value[1:] + fit.gauge.middle[1:] / fit.gauge.spread[1:]
        return Walls(
            np.concatenate([local.slope[1:], fit.frame.axes, -fit.frame.axes]),
            np.concatenate([backoff - margins, -self.centre, self.centre - 1]),
        )

    def _inside_limits(self, offset: Vector, local: Expansion, fit: Fit) -> Vector:
        zoom = self.probes.radius / fit.frame.radius
        unsure = np.sqrt(local.value_variance[1:] + np.abs(local.slope_covariance[1:] @ offset @ offset))
        bulge = np.minimum(local.curvature[1:] @ offset @ offset / 2, 0.0)
        walls = self._walls(local, PROBE_CAUTION * unsure - bulge, fit)
        walls.least[: len(bulge)] = np.minimum(walls.least[: len(bulge)], zoom * lengths(local.slope[1:]))
        offset, _ = nearest_inside(walls, offset, np.eye(self.size), np.zeros(len(walls.least), bool))
        return offset / max(1.0, math.sqrt(offset @ offset) / (TRUST * zoom))


def _in_box(x: Vector) -> Vector:
    return np.minimum(np.maximum(x, 0.0), 1.0)
