"""The latest readings, kept as one table so that a fit need not gather them."""

from typing import NamedTuple

import numpy as np

from rto_service.optimizers.interfaces import Reading, Vector

LONGEST_GAP = 5  # in usual gaps between readings
LARGEST = 1e150  # leaves room to take differences and sums
FARTHEST = 1e3  # outside the box


class Recent(NamedTuple):
    """Readings by row, oldest first."""

    x: Vector
    age: Vector  # time before the newest, in units of the mean gap between readings
    outputs: Vector  # the cost, then each margin


class History:
    def __init__(self, dimensions: int, capacity: int) -> None:
        self._dimensions = dimensions
        self._capacity = capacity
        self._table: Vector = np.empty((0, 0))  # columns: x, time, cost, margins
        self._added = 0

    def __len__(self) -> int:
        return min(self._added, self._capacity)

    def add(self, reading: Reading) -> None:
        n = self._dimensions
        if not self._added:
            self._table = np.empty((self._capacity, n + 2 + len(reading.margins)))
        row = self._table[self._added % self._capacity]
        row[:n], row[n], row[n + 1], row[n + 2 :] = reading.x, reading.time, reading.cost, reading.margins
        self._added += 1

    def readings(self) -> list[Reading]:
        n = self._dimensions
        return [Reading(row[:n], float(row[n + 1]), float(row[n]), row[n + 2 :]) for row in self._rows()]

    def recent(self) -> Recent:
        n, rows = self._dimensions, self._rows()
        rows = rows.clip(-LARGEST, LARGEST)
        return Recent(rows[:, :n].clip(-FARTHEST, FARTHEST), _ages(rows[:, n]), rows[:, n + 1 :])

    def _rows(self) -> Vector:
        oldest = self._added % self._capacity
        return np.concatenate([self._table[oldest : len(self)], self._table[:oldest]])


def _ages(times: Vector) -> Vector:
    """A long pause counts as a short one. What changed in it then shows as a jump, and if nothing did,
    what was known before it still counts."""
    order = np.argsort(times, kind="stable")
    gaps = times[order[1:]] - times[order[:-1]]
    if not gaps.any():
        return np.arange(len(times), dtype=np.float64)[::-1]
    lasting = np.sort(gaps[gaps > 0])
    clock = np.append(0.0, np.minimum(gaps, LONGEST_GAP * lasting[(len(lasting) - 1) * 19 // 20]).cumsum())
    ages = np.empty(len(times))
    ages[order] = (1 - clock / clock[-1]) * len(gaps)
    return ages
