"""Reaching a far point in steps that each keep the step limits."""

import math
from collections.abc import Hashable

import numpy as np

from rto_service.optimizers.parts import Reading, Vector

SPARE_STEPS = 3  # a plant that rounds or saturates may never arrive
ROUNDING = 1e-12


class Walk:
    """One proposal on its way to the plant: a straight line, in equal steps."""

    def __init__(self, ticket: Hashable, target: Vector) -> None:
        self.ticket = ticket
        self.target = target
        self.ended = False
        self._steps_left: int | None = None

    def step(self, position: Vector, max_step: Vector) -> tuple[Vector, bool]:
        """The next point, and whether it is the walk's last."""
        way = self.target - position
        needed = math.ceil(float((np.abs(way) / max_step).max()) - ROUNDING)
        if needed <= 1:
            return self.target, True
        self._steps_left = needed + SPARE_STEPS if self._steps_left is None else self._steps_left - 1
        return np.clip(position + way / needed, 0.0, 1.0), self._steps_left <= 1


def breaks_a_limit(reading: Reading, before: Reading | None) -> bool:
    """Whether a step crossed a limit or went further past one. The way back inside stays open."""
    if not len(reading.margins):
        return False
    allowed = 0.0 if before is None else np.minimum(before.margins, 0.0)
    return bool((reading.margins < allowed).any())
