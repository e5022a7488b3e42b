"""The lowest point of a fitted cost that keeps the fitted margins, in the box and within a reach."""

import numpy as np

from rto_service.optimizers.interfaces import Vector
from rto_service.optimizers.surface import Surface

STIFFNESS = 1e6  # of the springs that stand in for limits and bounds
MOST_PULL = 10  # a multiplier grows without end when the limits cannot be kept
DAMPINGS = np.geomspace(1e-12, 1.001, 160)[:, None]
MOST_ROUNDS = 8


def lowest(surface: Surface, centre: Vector, reach: float, backoff: Vector) -> Vector:
    """The step from the centre, by Newton's method. Where the limits cannot be kept it breaks them least."""
    n, limits = len(centre), len(backoff)
    # In units that make the reach 1, and each output's change within it about 1.
    slope, curvature = surface.slope * reach, surface.curvature * reach**2
    size = np.sqrt((slope**2).sum(axis=1) + (curvature**2).sum(axis=(1, 2))) + 1e-9
    slope, curvature = slope / size[:, None], curvature / size[:, None, None]
    room = np.concatenate([(surface.value[1:] - backoff) / size[1:], centre / reach, (1 - centre) / reach])
    walls = np.concatenate([slope[1:], np.eye(n), -np.eye(n)])

    step, left, pull = np.zeros(n), room, np.zeros(limits)
    for _ in range(MOST_ROUNDS):
        # Each margin as its tangent plane at the step so far; a bound is a plane already.
        bend = curvature[1:] @ step
        normals, offsets = walls.copy(), room.copy()
        normals[:limits] += bend
        offsets[:limits] -= bend @ step / 2
        pressed = (left < 0) | (offsets + normals @ step < 0)
        springs, bent = normals[pressed], np.einsum("l,lij->ij", pull, curvature[1:])
        before, step = (
            step,
            _within_reach(
                slope[0] + bent @ step + STIFFNESS * offsets[pressed] @ springs,
                curvature[0] - bent + STIFFNESS * springs.T @ springs,
            ),
        )
        left = offsets + normals @ step
        pull = np.minimum(np.maximum(-STIFFNESS * left[:limits], 0), MOST_PULL)
        if np.abs(step - before).max() < 1e-3 or not (limits or pressed.any() or (left < 0).any()):
            break
    inside: Vector = (centre + reach * step).clip(0, 1) - centre
    return inside


def _within_reach(slope: Vector, curvature: Vector) -> Vector:
    """The least damped Newton step of length at most 1."""
    bends, axes = np.linalg.eigh(curvature)
    along = slope @ axes
    steps = -along / (np.maximum(bends, 0) + (np.sqrt(along @ along) + 1e-100) * DAMPINGS)
    step: Vector = axes @ steps[np.argmax((steps * steps).sum(axis=1) <= 1)]
    return step
