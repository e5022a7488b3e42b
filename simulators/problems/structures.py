"""The six structure functions S(x, T) that the paper prints, each with its exact optimum."""

import math
from functools import cache
from itertools import pairwise

from simulators.problem import Optimum, Point


def easom(x: Point, shift: float) -> float:
    return -math.cos(x[0]) * math.cos(x[1]) * math.exp(-((x[0] - shift) ** 2) - (x[1] - shift) ** 2)


def easom_optimum(shift: float) -> Optimum:
    # Only the envelope moves. Each factor peaks in the cosine's nearest lobe, where tan u = 2 (offset - u).
    lobe = math.pi * round(shift / math.pi)
    offset, u = shift - lobe, 0.0
    for _ in range(8):  # Newton's method reaches machine precision in six steps from the worst offset.
        u -= (math.tan(u) + 2 * (u - offset)) / (math.tan(u) ** 2 + 3)
    x = (lobe + u, lobe + u)
    return Optimum(x, easom(x, shift))


def bohachevsky(x: Point, shift: float) -> float:
    u, v = x[0] - shift, x[1] - shift
    return u * u + 2 * v * v - 0.3 * math.cos(3 * math.pi * u) - 0.4 * math.cos(4 * math.pi * v) + 0.7


def bohachevsky_optimum(shift: float) -> Optimum:
    return Optimum((shift, shift), 0.0)


def morrison(x: Point, extra_depth: float, position: float = 0.0) -> float:
    return min((x[0] - p) ** 2 + (x[1] - q) ** 2 - depth for depth, p, q in _bowls(extra_depth, position))


def morrison_optimum(extra_depth: float, position: float = 0.0) -> Optimum:
    depth, p, q = max(_bowls(extra_depth, position))
    return Optimum((p, q), -depth)


def moving_morrison(x: Point, change: float) -> float:
    return morrison(x, change, position=change)


def moving_morrison_optimum(change: float) -> Optimum:
    return morrison_optimum(change, position=change)


def _bowls(extra_depth: float, position: float) -> tuple[tuple[float, float, float], ...]:
    """Each bowl's depth and centre. Only the fourth changes."""
    fourth = (7.0 + extra_depth, position, position)
    return (1.0, 2.5, -2.5), (3.0, -2.5, 2.5), (5.0, -5.0, 5.0), fourth, (9.0, -4.0, -4.0)


_WELLS = (
    ((4.0, 4.0, 4.0, 4.0), 0.1),
    ((1.0, 1.0, 1.0, 1.0), 0.2),
    ((8.0, 8.0, 8.0, 8.0), 0.2),
    ((6.0, 6.0, 6.0, 6.0), 0.4),
    ((3.0, 7.0, 3.0, 7.0), 0.4),
)


def shekel(x: Point, level: float) -> float:
    return level - sum(1 / (math.dist(x, centre) ** 2 + width) for centre, width in _WELLS)


def shekel_optimum(level: float) -> Optimum:
    return Optimum(_shekel_bottom(), shekel(_shekel_bottom(), level))


@cache
def _shekel_bottom() -> tuple[float, ...]:
    # The gradient vanishes where x is the mean of the centres, weighted by 1 / (‖x - a‖² + c)².
    x: tuple[float, ...] = _WELLS[0][0]
    for _ in range(5):
        weights = {centre: (math.dist(x, centre) ** 2 + width) ** -2 for centre, width in _WELLS}
        total = sum(weights.values())
        x = tuple(sum(w * centre[axis] for centre, w in weights.items()) / total for axis in range(4))
    return x


def rosenbrock(x: Point, terms: float) -> float:
    """The first `terms` terms, and at least one. A fraction of a term fades it in."""
    count = max(terms, 1)
    return sum(
        min(count - index, 1) * (100 * (a * a - b) ** 2 + (a - 1) ** 2)
        for index, (a, b) in enumerate(pairwise(x[: math.ceil(count) + 1]))
    )


def rosenbrock_optimum(terms: float) -> Optimum:
    return Optimum((1.0,) * 10, 0.0, active=math.ceil(max(terms, 1)) + 1)
