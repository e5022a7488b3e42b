"""What a plant may do near a point: a table of shapes in space, times ways to change in time.

A point is a row (d, t, j): an offset in probe radii, a time and a count of jumps, each measured from the
present. Two readings covary by Σ θ[a, b] space[a] time[b], and each has a scatter of its own.
"""

import numpy as np

from rto_service.optimizers.interfaces import Vector

LEVEL, SLOPE, QUADRATIC, BOWL = range(4)
FIXED, TREND, BEND, WANDER, JUMP = range(5)

DEGREES = np.array([0, 1, 2, 2])  # of each shape, in d
SCATTER_DEGREES = np.array([0, 2, 2])


def scatter(square: Vector | float, probe: Vector | float) -> Vector:
    """Noise, then misfit: by squared distance from the present optimum, and from that of its own time."""
    return np.array([1 + 0 * square, square * square, probe * probe])


def space(products: Vector, squares: Vector) -> Vector:
    """The shapes' covariances, from d·d' and |d|²|d'|². QUADRATIC is any curvature, BOWL a round one."""
    table = np.empty((4, *products.shape))
    table[LEVEL] = 1.0
    table[SLOPE] = products
    np.multiply(products, products, out=table[QUADRATIC])
    table[BOWL] = squares
    return table


def time(these: Vector, those: Vector) -> Vector:
    """The changes' covariances between moments (t, j), which are on the first axis.

    WANDER is a random walk from the present, BEND is its integral, and JUMP is a walk that steps at jumps.
    """
    table = np.empty((5, *np.broadcast(these[0], those[0]).shape))
    table[FIXED] = 1.0
    np.multiply(these[0], those[0], out=table[TREND])
    shared = np.minimum(np.maximum(these, np.minimum(those, 0.0)), np.maximum(those, 0.0))
    np.abs(shared, out=table[WANDER:])
    np.multiply(table[WANDER], table[TREND] / 2 - table[WANDER] ** 2 / 6, out=table[BEND])
    return table


def time_alone(point: Vector) -> Vector:
    """`time` for a point with itself."""
    t, j = point[-2:].tolist()
    return np.array([1.0, t * t, abs(t) ** 3 / 3, abs(t), abs(j)])
