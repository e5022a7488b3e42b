"""Our four structure functions, for the variation targets that the paper names but prints no function for."""

import math

from simulators.problem import Answer, Optimum, Point

HALF_WIDTH = 10.0

_RASTRIGIN_CENTRE = (3.0, -2.0)


def stretched_rastrigin(x: Point, stretch: float) -> float:
    """Every local optimum moves and changes in value, while the global one stays."""
    offsets = (x[0] - _RASTRIGIN_CENTRE[0], x[1] - _RASTRIGIN_CENTRE[1])
    return sum(u * u + 10 * (1 - math.cos(math.pi * u / (1 + stretch))) for u in offsets)


def stretched_rastrigin_optimum(_stretch: float) -> Optimum:
    return Optimum(_RASTRIGIN_CENTRE, 0.0)


TETHER_LENGTH = 5.0
_TETHERED_CENTRE = (3.0, 0.0)


def tethered_bowl(x: Point, angle: float) -> Answer:
    """A still bowl. The output to be limited is the distance to an anchor that circles the origin."""
    return Answer(math.dist(x, _TETHERED_CENTRE) ** 2, {"distance": math.dist(x, _on_orbit(angle))})


def tethered_bowl_optimum(angle: float) -> Optimum:
    anchor = _on_orbit(angle)
    reach = TETHER_LENGTH / max(math.dist(anchor, _TETHERED_CENTRE), TETHER_LENGTH)
    x = tuple(a + reach * (c - a) for a, c in zip(anchor, _TETHERED_CENTRE, strict=True))
    return Optimum(x, tethered_bowl(x, angle).value)


_ORBIT_RADIUS = 5.0


def turning_ellipse(x: Point, angle: float) -> float:
    """A narrow bowl off the origin. The whole plane turns, so the valley changes place and direction."""
    along = x[0] * math.cos(angle) + x[1] * math.sin(angle)
    across = x[1] * math.cos(angle) - x[0] * math.sin(angle)
    return (along - _ORBIT_RADIUS) ** 2 + 10 * across**2


def turning_ellipse_optimum(angle: float) -> Optimum:
    return Optimum(_on_orbit(angle), 0.0)


def _on_orbit(angle: float) -> tuple[float, float]:
    return _ORBIT_RADIUS * math.cos(angle), _ORBIT_RADIUS * math.sin(angle)


_BOWL_CENTRE = (2.0, -3.0)
_DOME_CENTRE = (1.0, -1.0)


def bowl_to_dome(x: Point, share: float) -> float:
    """Convex while the dome's share is under a half, a tilted plane at a half, and concave beyond."""
    return (1 - share) * math.dist(x, _BOWL_CENTRE) ** 2 - share * math.dist(x, _DOME_CENTRE) ** 2


def bowl_to_dome_optimum(share: float) -> Optimum:
    x = tuple(
        _parabola_bottom(1 - 2 * share, (1 - share) * bowl - share * dome)
        for bowl, dome in zip(_BOWL_CENTRE, _DOME_CENTRE, strict=True)
    )
    return Optimum(x, bowl_to_dome(x, share))


def _parabola_bottom(curvature: float, pull: float) -> float:
    """Where curvature x² - 2 pull x is least, inside the box."""
    if abs(pull) < curvature * HALF_WIDTH:
        return pull / curvature
    return math.copysign(HALF_WIDTH, pull)
