"""Whose turn it is. Evaluations are scarce, so the ant that is doing best gets more of them."""

from collections import deque

from rto_service.optimizers.interfaces import Setup, Vector
from rto_service.optimizers.ranking import FAILED, Rank

STEPPED_TURN = 8  # points for each vertex of a simplex


class Turns:
    def __init__(self, first_points: list[Vector], leader_share: float, setup: Setup) -> None:
        self.form = [FAILED] * len(first_points)  # by ant, the best of its latest readings
        self._latest: list[deque[Rank]] = [deque(maxlen=setup.dimensions + 1) for _ in first_points]
        self._waiting = dict(enumerate(first_points))  # the longest wait first
        self._leader_share = leader_share
        self._owed = 0.0
        # Under step limits the plant must walk from one ant to the next, which would eat every short turn.
        self._length = 1 if setup.max_step is None else STEPPED_TURN * (setup.dimensions + 1)
        self._current, self._left = 0, self._length

    def take(self) -> tuple[int, Vector] | None:
        """The next ant and its point, or None while all are waiting for readings."""
        if not self._waiting:
            return None
        if not self._left or self._current not in self._waiting:
            self._current, self._left = self._choose(), self._length
        self._left -= 1
        return self._current, self._waiting.pop(self._current)

    def score(self, ant: int, rank: Rank) -> None:
        self._latest[ant].append(rank)
        self.form[ant] = min(self._latest[ant])

    def wait(self, ant: int, point: Vector) -> None:
        self._waiting[ant] = point

    def _choose(self) -> int:
        self._owed += self._leader_share
        if self._owed < 1:
            return next(iter(self._waiting))
        self._owed -= 1
        return min(self._waiting, key=self.form.__getitem__)
