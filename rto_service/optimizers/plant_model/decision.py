"""From a belief to the estimate and the next move.

Every point is compared with the incumbent, the best point read so far, inside a trust region around it.
The estimate is the best pessimistic point. A probe is the best optimistic point that keeps the limits
pessimistically. It is made if what it may teach pays for it; if not, the plant rests at the best point.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr

from rto_service.optimizers.interfaces import Vector
from rto_service.optimizers.plant_model import search
from rto_service.optimizers.plant_model.belief import Belief, Fit, Outcomes
from rto_service.optimizers.plant_model.constraints import KnownConstraints
from rto_service.optimizers.plant_model.gaussian_process import Mask, Matrix
from rto_service.optimizers.plant_model.search import Merit
from rto_service.optimizers.plant_model.space import LEAST_RADIUS, Region

# In standard deviations of the prediction:
OPTIMISM = 1.1  # on the cost, for a probe
PESSIMISM = 1.0  # on the cost and the limits, for the estimate
CAUTION = 2.5  # on the limits, for a move; on the gain, for an estimate away from the start
# In standard deviations of the noise:
TOLERANCE = 0.3  # of CAUTION's back-off is waived, since no reading could show so small an excess
TRIP_CLEARANCE = 4.0  # from a hard limit, which one noisy reading would trip
MOVE_COST = 0.3  # what a change of setpoints is taken to cost

HORIZON = 20  # readings over which a probe must pay for itself
BACK_OFF_WEIGHT = 0.5  # how much a probe's distance from the active limits counts against it
LEAST_GAIN = 0.003  # of the cost's spread around the incumbent; no move is made for less
STALE_AFTER = 100  # readings at rest; a change that leaves these readings as they were shows only in a probe


class Comparison(NamedTuple):
    """Points against a reference. The last axis is the point; `margin` and `margin_sd` are first by edge."""

    change: Vector  # of the cost
    change_sd: Vector
    lagrangian: Vector  # the change of the cost, less the margins gained on the active limits at their prices
    lagrangian_sd: Vector
    margin: Matrix
    margin_sd: Matrix


class Decision:
    """Ask for the estimate before the move, which may change what counts as the cost."""

    def __init__(
        self, belief: Belief, start: Vector | None, known: KnownConstraints, rng: np.random.Generator
    ) -> None:
        self._belief, self._known, self._rng = belief, known, rng
        self._space = space = belief.space
        read = belief.fit.inputs[:, : len(space.names)]
        self._read = np.unique(space.on_grid(read, space.bounds), axis=0)
        self._start = None if start is None else space.nearest(start)
        self._edges, trips, self._safety = _measured_edges(belief.fit)
        self._restoring = False
        self._multipliers = np.zeros(len(self._edges))

        self._noise = belief.sample_noise(read[-1])
        noise_sd = np.nan_to_num(self._noise.margins[self._edges].std(axis=1))
        self._tolerance, self._clearance = TOLERANCE * noise_sd, TRIP_CLEARANCE * trips * noise_sd

        self._incumbent = space.nearest(read[-1])
        self._scatter = LEAST_RADIUS * space.span * rng.uniform(-1, 1, (30, len(space.names)))
        c = self._compare(np.vstack([self._incumbent, self._incumbent + self._scatter]))
        spreads = np.hypot(c.margin - c.margin[:, :1], c.margin_sd)
        self._margin_scale = np.array([_median(each) or 1.0 for each in spreads])[:, None]

        points = np.vstack([self._incumbent if self._start is None else self._start, self._read])
        self._incumbent = points[self._pessimistic(points).best()]
        if not known.keep(self._incumbent):
            self._incumbent = known.nearest(self._incumbent, space.bounds, rng)
        self._trust_region = space.around(self._incumbent, space.radius)

    def estimate(self) -> Vector:
        """A point that was read, until there are more than a plane needs; then at most a short step beyond.

        While the start is known about as well, the estimate must be clearly better, or it is the start.
        """
        space, best = self._space, self._incumbent
        if len(self._read) > np.count_nonzero(space.span) + 2 or not self._pessimistic(best[None]).kept():
            backed, beyond = np.vstack([self._read, best]), LEAST_RADIUS * space.span
            low, high = (space.around(x, beyond) for x in (backed.min(axis=0), backed.max(axis=0)))
            best = self._minimize(self._pessimistic, self._trust_region.within(Region(low.low, high.high)))
        if self._start is None or self._beats(best[None], self._start)[0]:
            return best
        best_sd, start_sd = self._belief.sample(np.array([best, self._start])).cost.std(axis=0)
        if start_sd > 2 * best_sd or not self._pessimistic(self._start[None]).kept():
            return best
        points = np.vstack([self._read[self._beats(self._read, self._start)], self._start])
        return np.array(points[self._pessimistic(points).best()])

    def _beats(self, points: Matrix, start: Vector) -> Mask:
        """Whether each is clearly better than the start, or the start's cost has no value."""
        processes = [each.process for each in self._belief.fit.measurements.values()]
        caution = CAUTION * max((each.safety_factor for each in processes), default=1.0)
        c = self._compare(points, start)
        better: Mask = ~(c.change + caution * c.change_sd > 0) & (c.margin >= 0).all(axis=0)
        return better

    def estimate_sd(self, x: Vector) -> Vector:
        """From how far the points reach that could be as good as x. On a parabola, that is twice as far."""
        space, count = self._space, len(x)
        directions = np.vstack([np.eye(count), self._rng.standard_normal((6, count)) / math.sqrt(count)])
        distances = np.geomspace(0.001, 0.5, 8)
        offsets = np.multiply.outer(distances, np.vstack([directions, -directions])).reshape(-1, count)
        points = (x + offsets * space.span).clip(*space.bounds)
        c = self._compare(points, x)
        possible = (c.change <= c.change_sd) & (c.margin + c.margin_sd >= 0).all(axis=0)
        possible &= (self._known.margins(points) >= 0).all(axis=0)
        possible = np.logical_and.accumulate(possible.reshape(len(distances), -1)).ravel()  # outward from x
        extent = np.abs(points[possible] - x).max(axis=0, initial=0.0)
        between = math.sqrt(distances[1] / distances[0])  # the true extent is short of the next distance
        sd: Vector = np.maximum(extent, distances[0] * space.span) * between / 2
        return sd

    def move(self, here: Vector, reach: Region, rested: int) -> Vector:
        """The next setpoints, in `reach`; `here` itself to rest. `rested` counts the readings there."""
        best = self._best(here)
        c = self._compare(self._incumbent + self._scatter)
        least_gain = LEAST_GAIN * _median(np.hypot(c.change, c.change_sd))
        priced = self._cost(self._noise)[:, 0] - self._multipliers @ self._noise.margins[self._edges, :, 0]
        noise = float(np.nan_to_num(priced.std()))

        for region in self._probe_regions(reach):
            probe, worth = self._probe(region, best, noise)
            if worth > least_gain + MOVE_COST * noise / HORIZON:
                return self._toward(probe, here, reach)
        if rested >= STALE_AFTER:
            nearby = self._space.around(here, self._space.radius / 2)
            return self._minimize(self._informative, nearby.within(reach))
        # The longer the plant has rested, the longer a better point is expected to stay better.
        least_gain += MOVE_COST * noise / math.sqrt(rested + 1)
        staying = self._merit(np.array([here, best]), lambda c: c.change, 0.0)
        if reach.holds(here) and staying.kept() and staying.value[0] - staying.value[1] <= least_gain:
            return here
        return self._toward(best, here, reach)

    def _best(self, here: Vector) -> Vector:
        """The safe point of least expected cost. It sets the prices of the limits."""
        best = self._minimize(self._expected, self._trust_region, here)
        if not self._edges:
            return best
        if self._expected(best[None]).kept():
            self._multipliers = self._lagrange_multipliers(best)
            return best
        # No point is known to be safe, so the aim is the largest least margin, as in a phase I method.
        self._restoring = True
        return self._minimize(self._expected, self._trust_region, here, best)

    def _probe_regions(self, reach: Region) -> list[Region]:
        """The part of the trust region within a step, and then all of it."""
        trusted = self._trust_region
        regions = [trusted.within(reach)] if trusted.meets(reach) else []
        if not (reach.holds(trusted.low) and reach.holds(trusted.high)):
            regions.append(trusted)
        if len(self._read) == 1 and self._belief.fit.model is None:
            # All directions look alike, and those with the most room are the likeliest to hold the optimum.
            x, (low, high) = self._incumbent, self._space.bounds
            upward = x - low <= high - x
            regions.insert(0, Region(np.where(upward, x, low), np.where(upward, high, x)).within(regions[0]))
        return regions

    def _probe(self, region: Region, best: Vector, noise: float) -> tuple[Vector, float]:
        """The probe, and its online knowledge gradient: its gain in each later reading, less its cost now.

        The gain is to be had at the best optimistic point. Under noise, a reading further out along the same
        line may tell more about that point than a reading there.
        """
        optimistic = self._minimize(self._optimistic, region, best)
        probes = self._space.on_grid(
            optimistic + np.outer([0, 0.5, 1.5, 3], optimistic - self._incumbent), region
        )
        c = self._compare(np.vstack([probes, best]))
        gap = _blend(c.change, c.lagrangian)[0] - _blend(c.change, c.lagrangian)[-1]
        sd = c.lagrangian_sd[:-1]
        # The standard deviation of the change that the reading makes in the expected cost at `optimistic`.
        shift = np.maximum(sd[0] * np.nan_to_num(sd / np.hypot(sd, noise)), 1e-300)
        z = (-gap / shift).clip(-40, 40)
        worth = shift * np.exp(-z * z / 2) / math.sqrt(2 * math.pi) - gap * ndtr(z)
        worth -= (c.change[:-1] - c.change[-1]) / HORIZON
        merit = self._expected(probes)._replace(value=-worth)
        chosen = merit.best()
        return probes[chosen], float(worth[chosen]) if merit.kept(chosen) else -math.inf

    def _toward(self, goal: Vector, here: Vector, reach: Region) -> Vector:
        """The cheapest safe point on a shortest way to the goal, or else the safe point nearest to it."""
        if reach.holds(goal):
            return goal
        space = self._space
        moves = math.ceil((np.abs(goal - here) / space.max_step).max() - 1e-9)
        on_the_way = space.around(goal, max(moves - 1, 1) * space.max_step).within(reach)
        step = self._minimize(self._expected, on_the_way, goal)
        if self._expected(step[None]).kept():
            return step

        def distance(points: Matrix) -> Merit:
            return self._expected(points)._replace(value=(((points - goal) / space.unit) ** 2).sum(axis=1))

        return self._minimize(distance, reach, here, goal)

    def _lagrange_multipliers(self, x: Vector) -> Vector:
        """From the Karush-Kuhn-Tucker condition at x: ∇cost = Σ λ ∇margin over the active constraints."""
        (low, high), axes = self._space.bounds, np.eye(len(x))
        points = np.vstack([x, x + 0.01 * self._space.radius * axes])
        c = self._compare(points)
        margins = np.vstack([c.margin / self._margin_scale, self._known.margins(points)])
        _, hard, soft = self._expected(x[None])
        slopes = margins[:, 1:] - margins[:, :1]
        near = 5 * np.linalg.norm(slopes, axis=1, keepdims=True)  # the margin at 5% of a radius
        active = np.vstack([soft, hard]) <= near
        normals = np.vstack([slopes * active, axes[x <= low], -axes[x >= high]])
        gradient = np.nan_to_num(c.change[1:] - c.change[0])
        size = float(np.abs(gradient).max()) or 1.0
        multipliers: Vector = nnls(np.nan_to_num(normals.T), gradient / size, maxiter=1000)[0][: len(soft)]
        multipliers *= size / self._margin_scale[:, 0]
        return multipliers

    def _pessimistic(self, points: Matrix) -> Merit:
        return self._merit(points, lambda c: c.change + PESSIMISM * c.change_sd, PESSIMISM)

    def _expected(self, points: Matrix) -> Merit:
        return self._merit(points, lambda c: c.change, CAUTION)

    def _optimistic(self, points: Matrix) -> Merit:
        return self._merit(
            points, lambda c: _blend(c.change, c.lagrangian) - OPTIMISM * c.lagrangian_sd, CAUTION
        )

    def _informative(self, points: Matrix) -> Merit:
        return self._merit(points, lambda c: -c.lagrangian_sd, CAUTION)

    def _merit(self, points: Matrix, value: Callable[[Comparison], Vector], caution: float) -> Merit:
        """`value` is to be least, with each measured limit kept by `caution` standard deviations."""
        c = self._compare(points)
        back_off = np.maximum(
            min(caution, PESSIMISM) * c.margin_sd, caution * self._safety * c.margin_sd - self._tolerance
        )
        soft = (c.margin - back_off) / self._margin_scale
        return Merit(value(c), self._known.margins(points), soft[:0] if self._restoring else soft)

    def _compare(self, points: Matrix, reference: Vector | None = None) -> Comparison:
        """By default with the incumbent."""
        reference = self._incumbent if reference is None else reference
        samples = self._belief.sample(np.concatenate([reference[None], points]))
        cost, margins = self._cost(samples), samples.margins[self._edges]
        rows = np.concatenate(
            [cost[None], cost[None] - np.einsum("e,esp->sp", self._multipliers, margins), margins]
        )
        if not math.isnan(cost[0, 0]):
            rows[:2] -= rows[:2, :, :1]
        count = rows.shape[1]
        mean = rows.sum(axis=1) / count
        rows -= mean[:, None]
        mean, sd = mean[:, 1:], np.sqrt(np.einsum("rsp,rsp->rp", rows, rows)[:, 1:] / count)
        # Where a formula has a kink or a step, the spread may all be on the bad side.
        downside_sd = np.minimum(sd[1], -rows[1, :, 1:].min(axis=0) / OPTIMISM)
        return Comparison(mean[0], sd[0], mean[1], downside_sd, mean[2:] - self._clearance, sd[2:])

    def _cost(self, outcomes: Outcomes) -> Matrix:
        """The user's cost; while no point is safe, the worst of the scaled margins."""
        if not self._restoring:
            return outcomes.cost
        margins = (outcomes.margins[self._edges] - self._clearance[:, None]) / self._margin_scale[:, None]
        least: Matrix = margins.min(axis=0)
        return -least

    def _minimize(self, score: search.Score, region: Region, *seeds: Vector) -> Vector:
        return search.minimize(score, self._space, region, np.array([self._incumbent, *seeds]), self._rng)


def _measured_edges(fit: Fit) -> tuple[list[int], Matrix, Matrix]:
    """The edges that need a measurement: their indices, whether each would trip, and its safety factor."""
    problem, indices, columns = fit.problem, [], []
    for index, (name, level, _) in enumerate(problem.edges):
        formula, limit = problem.limit_formulas.get(name), problem.limits[name]
        if needed := fit.measurements.keys() & (formula.names if formula else {name}):
            indices.append(index)
            safety = max(fit.measurements[each].process.safety_factor for each in needed)
            columns.append((level in (limit.trip_min, limit.trip_max), safety))
    trips, safeties = np.reshape(columns, (-1, 2)).T[..., None]
    return indices, trips, safeties


def _blend(change: Vector, lagrangian: Vector) -> Vector:
    """A probe along a limit must stand back from it. That costs now, but not once the limit is known."""
    return BACK_OFF_WEIGHT * change + (1 - BACK_OFF_WEIGHT) * lagrangian


def _median(values: Vector) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else 0.0
