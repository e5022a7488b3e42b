"""The two local searches. Each yields a point, is sent its reading, and returns its best fresh reading."""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from rto_service.optimizers.interfaces import Reading, Vector
from rto_service.optimizers.ranking import FAILED, Rank, Ranking

Probes = Generator[Vector, Reading | None, Reading | None]
LocalSearch = Callable[[Vector, int, Ranking], Probes]  # from the corners of a simplex and a budget

COLLAPSED = 1e-4  # of its first size


class Vertex(NamedTuple):
    """`x` is where the geometry puts it, maybe outside the box; the reading is from where the plant went."""

    x: Vector
    reading: Reading | None
    rank: Rank


def regular_simplex(base: Vector, edge: Vector, rng: np.random.Generator) -> Vector:
    """N + 1 corners, the first at `base`, turned at random and stretched to `edge` along each axis."""
    n = len(base)
    upright = (np.eye(n) + (math.sqrt(n + 1) - 1) / n) / math.sqrt(2)
    turn = np.linalg.qr(rng.standard_normal((n, n)))[0] * rng.choice((-1.0, 1.0), n)
    return np.vstack([base, base + upright @ turn * edge])


def dynamic_simplex(corners: Vector, budget: int, rank: Ranking) -> Probes:
    """Algorithm 1 of the paper, with M = N. It only reflects, so it keeps its size and can follow a move."""
    n = len(corners) - 1
    gauge = _Gauge(corners, budget, rank)
    simplex = yield from gauge.measure_all(corners)
    while gauge.left > 1:
        chain = sorted(simplex, key=_rank, reverse=True)  # step 2
        total = np.sum([vertex.x for vertex in chain], axis=0)
        for first in range(min(n, gauge.left - 1)):  # step 3
            others = total - chain[first].x
            chain.append((yield from gauge.measure(2 / n * others - chain[first].x)))
            total = others + chain[-1].x
        chosen = _best_run(chain, n + 1)  # step 4
        again = yield from gauge.measure(chain[n].x)  # step 5
        if again.reading is not None:
            chain[n] = again
        simplex = chain[chosen : chosen + n + 1]
    return gauge.outcome(simplex)


def _best_run(chain: list[Vertex], length: int) -> int:
    """Where the new simplex with the lowest mean starts: by failures, then violation, then cost."""
    scores = np.array([(1.0, 0.0, 0.0) if v.reading is None else (0.0, *v.rank) for v in chain]) / len(chain)
    # Sums of what each reflection changed, not of whole costs, so that an offset cannot round a tie away.
    changes = (scores[length:] - scores[:-length]).cumsum(axis=0).tolist()
    return 1 + int(changes.index(min(changes)))


def nelder_mead(corners: Vector, budget: int, rank: Ranking) -> Probes:
    """The classical search. Above two variables its coefficients are milder, or it would stall."""
    n = max(len(corners) - 1, 2)
    expand, contract, shrink = 1 + 2 / n, 0.75 - 0.5 / n, 1 - 1 / n
    gauge = _Gauge(corners, budget, rank)
    simplex = yield from gauge.measure_all(corners)
    while gauge.left > 0:
        *kept, worst = sorted(simplex, key=_rank)
        best = kept[0]
        centre = np.sum([vertex.x for vertex in kept], axis=0) / len(kept)
        way = centre - worst.x
        if np.abs(way).max() < COLLAPSED * gauge.size:
            break
        new = yield from gauge.measure(centre + way)
        if gauge.left > 0 and new.rank < best.rank:
            new = min(new, (yield from gauge.measure(centre + expand * way)), key=_rank)
        elif gauge.left > 0 and new.rank >= kept[-1].rank:
            side = contract if new.rank < worst.rank else -contract
            to_beat = min(new.rank, worst.rank)
            new = yield from gauge.measure(centre + side * way)
            if new.rank >= to_beat:
                closer = np.array([best.x + shrink * (vertex.x - best.x) for vertex in (*kept[1:], worst)])
                simplex = [best, *(yield from gauge.measure_all(closer))]
                continue
        simplex = [*kept, new]
    return gauge.outcome(simplex)


def _rank(vertex: Vertex) -> Rank:
    return vertex.rank


class _Gauge:
    """Measures vertices and counts down the budget."""

    def __init__(self, corners: Vector, budget: int, rank: Ranking) -> None:
        self.left = max(budget, 2 * len(corners))  # enough to build the simplex and move it once
        self.size = float(np.abs(corners - corners[0]).max())
        self._rank = rank
        self._stopped_at: Reading | None = None

    def measure(self, x: Vector) -> Generator[Vector, Reading | None, Vertex]:
        self.left -= 1
        if self._stopped_at is not None:
            return Vertex(x, None, FAILED)
        probe = self._into_box(x)
        reading = yield probe
        rank = self._rank(reading)
        if reading is not None and rank[0] > 0 and np.abs(reading.x - probe).max() > self.size:
            # A limit stopped the walk well short. Asking for the next vertex would push further past it.
            self._stopped_at, self.left = reading, 0
        return Vertex(x, reading, rank)

    def outcome(self, simplex: list[Vertex]) -> Reading | None:
        return self._stopped_at or min(simplex, key=_rank).reading

    def measure_all(self, points: Vector) -> Generator[Vector, Reading | None, list[Vertex]]:
        vertices = []
        for x in points[: max(self.left, 0)]:
            vertices.append((yield from self.measure(x)))
        return vertices

    def _into_box(self, x: Vector) -> Vector:
        """Clipping a vertex would flatten the simplex, so only the probe moves: onto the bound if it is just
        outside, and mirrored back in if it is further, which leaves no flat outside to get lost in."""
        beyond = np.abs(x - 0.5) - 0.5
        if beyond.max() <= 0:
            return x
        mirrored = np.minimum(np.maximum(beyond - self.size, 0.0), 1.0)
        inside: Vector = np.where(beyond <= 0, x, np.where(x < 0, mirrored, 1 - mirrored))
        return inside
