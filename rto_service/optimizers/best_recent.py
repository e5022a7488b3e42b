"""The plainest estimate: the best of the latest readings."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from rto_service.optimizers.interfaces import Estimate, Reading
from rto_service.optimizers.ranking import Ranking

OUTSIDE = 0.51  # from the middle; a readback may stray a little past a bound


class BestRecent:
    def __init__(self, window: int = 40) -> None:
        self._readings: deque[Reading] = deque(maxlen=window)

    def add(self, reading: Reading) -> None:
        self._readings.append(reading)

    def estimate(self) -> Estimate | None:
        if not self._readings:
            return None
        rank = Ranking()
        for reading in self._readings:
            rank.see(reading)
        best = min(
            reversed(self._readings),
            key=lambda each: (np.abs(each.x - 0.5).max(initial=0) > OUTSIDE, rank(each)),
        )
        return Estimate(best.x, best.cost, feasible=bool((best.margins >= 0).all()))

    def memory(self) -> Sequence[Reading]:
        return list(self._readings)
