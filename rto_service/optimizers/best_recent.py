"""The plainest estimate: the best of the latest readings."""

from collections import deque
from collections.abc import Sequence

from rto_service.optimizers.parts import Estimate, Reading
from rto_service.optimizers.ranking import Ranking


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
        best = min(reversed(self._readings), key=rank)
        return Estimate(best.x, best.cost, feasible=bool((best.margins >= 0).all()))

    def memory(self) -> Sequence[Reading]:
        return list(self._readings)
