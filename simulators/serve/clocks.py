"""A simulator's time: by the wall clock, or by the evaluations asked of it."""

import math
from collections.abc import Callable, Iterator
from typing import Protocol


class Clock(Protocol):
    def now(self) -> float: ...

    def count_evaluation(self) -> None: ...


class WallClock:
    """`speed` ticks a second since `epoch`, whether or not anyone asks."""

    def __init__(self, speed: float, smooth: bool, seconds: Callable[[], float]) -> None:
        self.speed = speed
        self.epoch = seconds()
        self._smooth = smooth
        self._seconds = seconds

    def exact(self) -> float:
        return max(self._seconds() - self.epoch, 0.0) * self.speed

    def now(self) -> float:
        return self.exact() if self._smooth else math.floor(self.exact())

    def count_evaluation(self) -> None:
        """Evaluations do not move this clock."""


class EvaluationClock:
    """Stands at the time of the next evaluation."""

    def __init__(self, times: Iterator[float]) -> None:
        self._times = times
        self._now = next(times)

    def now(self) -> float:
        return self._now

    def count_evaluation(self) -> None:
        self._now = next(self._times)
