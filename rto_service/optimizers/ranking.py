"""Which of two readings is better: the one that breaks the limits less, and then the cheaper."""

import math

from rto_service.optimizers.interfaces import Reading

Rank = tuple[float, float]  # violation, cost; lower is better
FAILED: Rank = (math.inf, math.inf)
SCALE_MEMORY = 100  # readings


class Ranking:
    """Learns each margin's usual size, so that limits in any units weigh the same."""

    def __init__(self) -> None:
        self._sizes: list[float] = []
        self._seen = 0

    def see(self, reading: Reading) -> None:
        if margins := reading.margins.tolist():
            self._seen += 1
            rate = 1 / min(self._seen, SCALE_MEMORY)
            sizes = self._sizes or [0.0] * len(margins)
            self._sizes = [size + rate * (abs(m) - size) for size, m in zip(sizes, margins, strict=True)]

    def __call__(self, reading: Reading | None) -> Rank:
        if reading is None:
            return FAILED
        if not self._sizes:
            return 0.0, reading.cost
        pairs = zip(reading.margins.tolist(), self._sizes, strict=True)
        return sum(-margin / size for margin, size in pairs if margin < 0 < size), reading.cost
