"""The units of one fit, which free the model from the plant's own: probe radii, and the readings' spread."""

import numpy as np

from rto_service.optimizers.interfaces import Vector

TIME_UNIT = 30.0  # ticks
WILDEST = 1e8  # spreads; a reading further out than this says no more, and its square would overflow


class Frame:
    """Turns a row (x, tick, jumps) into the kernel's point (d, t, j), where x = centre + axes d."""

    def __init__(self, origin: Vector, radius: float, shape: Vector) -> None:
        self.radius = radius
        self.axes = radius * shape
        self.inward = np.linalg.inv(self.axes).T
        self._origin = origin
        self._into = np.diag(np.concatenate([np.zeros(len(shape)), [1 / TIME_UNIT, 1.0]]))
        self._into[:-2, :-2] = self.inward

    def holds(self, centre: Vector, radius: float) -> bool:
        """Whether probes of this radius around this centre are still of the frame's size and in its place."""
        return 0.5 < radius / self.radius < 2 and float(self.squares(centre - self._origin[:-2])) < 9

    def squares(self, offsets: Vector) -> Vector:
        squares: Vector = np.square(offsets @ self.inward).sum(axis=-1)
        return squares

    def point(self, rows: Vector) -> Vector:
        points: Vector = (rows - self._origin) @ self._into
        return points


class Gauge:
    """The middle and the spread of each output, which one wild reading does not move."""

    def __init__(self, recent: Vector, every: Vector) -> None:
        self.middle = np.sort(recent, axis=0)[len(recent) // 2]
        spread = np.sort(np.abs(recent - self.middle), axis=0)[3 * len(recent) // 4]
        spread = np.where(spread > 0, spread, np.abs(every - self.middle).max(axis=0))
        self.flat = not spread.any()
        least = np.maximum(np.where(spread > 0, 1e-13, 1e-3) * np.abs(self.middle), 1e-100)
        self.spread: Vector = np.maximum(spread, least)
        self._wildest = WILDEST * self.spread

    def gain(self, last: "Gauge") -> Vector:
        gain: Vector = np.exp(np.clip(np.log(self.spread) - np.log(last.spread), -70.0, 70.0))
        return gain

    def scaled(self, differences: Vector) -> Vector:
        tame: Vector = np.minimum(np.maximum(differences, -self._wildest), self._wildest)
        return tame / self.spread


def in_box(x: Vector) -> Vector:
    return np.minimum(np.maximum(x, 0.0), 1.0)


def lengths(rows: Vector) -> Vector:
    result: Vector = np.sqrt(np.square(rows).sum(axis=1))
    return result
