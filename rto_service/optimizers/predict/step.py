"""From a local model to a move: the best step that keeps the bounds and the limits."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rto_service.optimizers.interfaces import Vector
from rto_service.optimizers.predict.frame import lengths
from rto_service.optimizers.predict.model import Expansion

TRUST = 2.0  # probe radii from the recent readings, past which the model is not believed
SOFTNESS = 1e-8  # lets walls that contradict each other give way


class Walls(NamedTuple):
    """Half-spaces, normals · move ≥ least: the limits, then the lower bounds, then the upper bounds."""

    normals: Vector
    least: Vector


class Step(NamedTuple):
    move: Vector
    covariance: Vector  # of the optimum's place
    stiffness: Vector  # what it costs to probe in each direction
    forces: Vector  # the walls' Lagrange multipliers
    restoring: bool = False  # the move only seeks a point that keeps the limits


def best_step(local: Expansion, walls: Walls, forces: Vector, radius: float, box: float) -> Step:
    """The step on the cost. If no move within `box` keeps the limits, the broken ones take its place."""
    limits = len(local.value) - 1
    aim = np.zeros(1 + limits)
    aim[0] = 1.0
    broken = walls.least[:limits] > 0
    step = _newton(local, aim, walls, forces, radius)
    if not broken.any() or (
        step.move @ step.move < box**2 and (walls.least - walls.normals @ step.move).max() < 1e-3
    ):
        return step
    aim = np.concatenate([(0.0,), -1.0 * broken])
    walls.least[:limits][broken] = -1e9
    return _newton(local, aim, walls, 0 * forces, radius)._replace(forces=0 * forces, restoring=True)


def _newton(local: Expansion, aim: Vector, walls: Walls, forces: Vector, radius: float) -> Step:
    """Newton's step on the Lagrangian of aim · outputs, which takes the last step's `forces`."""
    limits, size = len(local.value) - 1, local.slope.shape[1]
    slope = aim @ local.slope
    aim[1:] -= forces[:limits]
    curvature = (aim @ local.curvature.reshape(1 + limits, -1)).reshape(size, size)
    doubt = (aim**2 @ local.slope_covariance.reshape(1 + limits, -1)).reshape(size, size)

    # A floor under the curvature keeps the step within trust, and short where the slope is in doubt.
    bends, axes = np.linalg.eigh(curvature)
    pull = slope - forces @ walls.normals
    floor = max(math.sqrt(abs(doubt.trace())), math.sqrt(pull @ pull) / TRUST, 1e-9) / radius
    yielding = (axes / np.maximum(bends, floor)) @ axes.T
    free = -yielding @ slope
    move, forces = nearest_inside(walls, free, yielding, forces > 0)
    if forces[:limits].any() and move @ move < (TRUST * radius) ** 2:
        walls.least[:limits] -= np.minimum(local.curvature[1:] @ move @ move / 2, 0.0)
        move, forces = nearest_inside(walls, free, yielding, forces > 0)

    stiffness = (axes * np.maximum(np.abs(bends), floor)) @ axes.T
    if forces.any():
        stiffness += (walls.normals.T * (forces / (radius * lengths(walls.normals) + 1e-30))) @ walls.normals
        yielding = np.linalg.pinv(stiffness, hermitian=True)
    return Step(move, yielding @ doubt @ yielding, stiffness, forces)


def nearest_inside(
    walls: Walls, free: Vector, yielding: Vector, active: NDArray[np.bool_]
) -> tuple[Vector, Vector]:
    """The move inside the walls that is nearest to `free` in the metric yielding⁻¹, and the walls' forces."""
    short = walls.least - walls.normals @ free
    move, forces, worst = free, np.zeros(len(short)), short.max()
    if worst <= 0:
        return move, forces
    active = active | (short == worst)
    for _ in range(12):
        normals = walls.normals[active]
        pushes = normals @ yielding
        coupling = pushes @ normals.T
        coupling += np.diag(SOFTNESS * coupling.diagonal() + 1e-60)
        forces[:] = 0.0
        forces[active] = np.linalg.solve(coupling, short[active])
        move = free + forces[active] @ pushes
        wanted = forces > 0 if forces.min() < 0 else active | (walls.least - walls.normals @ move > 1e-9)
        if (wanted == active).all():
            break
        active = wanted
    return move, np.maximum(forces, 0.0)
