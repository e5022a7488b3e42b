"""Is a measurement steady? The change of a fitted line across a window, against a tolerance in its own units.

Statistical tests for steady state call a steady signal transient when its noise is autocorrelated.
"""

import statistics
from collections import deque

FEWEST = 5  # readings
BINS = 50  # a fast sender's readings are averaged in this many bins a window, to bound the work


class Trend:
    def __init__(self, window: float, least: int) -> None:
        """Looks back over `window` seconds, or over `least` readings if those take longer."""
        self._window = window
        self._least = min(max(least, FEWEST), BINS)
        self._bins: deque[list[float]] = deque()  # first time, sum of times, sum of values, count

    def add(self, time: float, value: float) -> None:
        bins = self._bins
        if bins and time - bins[-1][0] < self._window / BINS:
            first, times, values, count = bins[-1]
            bins[-1] = [first, times + time, values + value, count + 1]
            return
        bins.append([time, time, value, 1])
        while len(bins) > self._least and time - bins[1][0] >= self._window:
            bins.popleft()

    def change(self) -> float | None:
        """None until the readings fill the window."""
        bins = self._bins
        if len(bins) < self._least or bins[-1][0] - bins[0][0] < self._window:
            return None
        times = [times / count - bins[0][0] for _, times, _, count in bins]
        values = [values / count - bins[0][2] / bins[0][3] for _, _, values, count in bins]
        if times[-1] - times[0] < 1e-9:
            return max(values) - min(values)
        return statistics.linear_regression(times, values).slope * (times[-1] - times[0])
