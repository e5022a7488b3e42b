"""Time without a unit or an origin: a tick is the usual gap between two readings."""

LONGEST_GAP = 20.0  # ticks; no trend is trusted across more of a pause than this
MEMORY = 200  # readings over which the usual gap is averaged


class Clock:
    def __init__(self) -> None:
        self.now = 0.0
        self._time: float | None = None
        self._usual = 0.0
        self._gaps = 0

    def tick(self, time: float) -> float:
        """The tick of a reading taken at `time`, which may be earlier than the one before."""
        gap = 0.0 if self._time is None else time - self._time
        self._time = time
        if gap:
            longest = LONGEST_GAP * self._usual or abs(gap)
            gap = min(max(gap, -longest), longest)
            self._gaps = min(self._gaps + 1, MEMORY)
            self._usual += (abs(gap) - self._usual) / self._gaps
            self.now += gap / self._usual
        return self.now
