"""Searches without a colony: a simplex that starts again from its best point, and standing still."""

from collections import deque
from collections.abc import Generator, Hashable

import numpy as np

from rto_service.optimizers.interfaces import Picture, Reading, Setup, Vector
from rto_service.optimizers.ranking import Ranking
from rto_service.optimizers.settings import SimplexSettings
from rto_service.optimizers.simplex import LocalSearch, regular_simplex

MOST_SIMPLICES = 16
EVALUATIONS_PER_VERTEX = 10
NEWS = 10  # readings from outside the simplex that its next start may take over


class RestartedSimplex:
    """A simplex needs each reading before its next point, so each further trial out gets its own simplex."""

    def __init__(self, setup: Setup, settings: SimplexSettings, local_search: LocalSearch) -> None:
        vertices = setup.dimensions + 1
        self._rng = setup.rng
        self._local_search = local_search
        self._budget = settings.local_evaluations or EVALUATIONS_PER_VERTEX * vertices
        self._edge = np.full(setup.dimensions, settings.size)
        if setup.max_step is not None:
            self._edge = np.minimum(self._edge, setup.max_step)
        self._base = setup.rng.random(setup.dimensions) if setup.start is None else setup.start
        self._rank = Ranking()
        self._news: deque[Reading] = deque(maxlen=NEWS)
        self._lives: list[Generator[Vector, Reading | None, None]] = []
        self._ready: dict[int, Vector] = {}

    def propose(self, position: Vector | None) -> tuple[Hashable, Vector]:
        if self._ready:
            oldest = min(self._ready)
            return oldest, self._ready.pop(oldest)
        if len(self._lives) < MOST_SIMPLICES:
            self._lives.append(self._life(base_first=not self._lives))
            return len(self._lives) - 1, next(self._lives[-1])
        return None, np.clip(self._base + self._edge * self._rng.uniform(-1, 1, len(self._base)), 0, 1)

    def learn(self, ticket: Hashable, reading: Reading | None) -> None:
        if reading is not None:
            self._rank.see(reading)
        if isinstance(ticket, int):
            self._ready[ticket] = self._lives[ticket].send(reading)

    def notice(self, reading: Reading) -> None:
        self._rank.see(reading)
        self._news.append(reading)

    def picture(self) -> Picture:
        return Picture()

    def _life(self, base_first: bool) -> Generator[Vector, Reading | None, None]:
        while True:
            corners = regular_simplex(self._base, self._edge, self._rng)
            corners = corners if base_first else corners[::-1]  # or all would ask for the same point
            best = yield from self._local_search(corners, self._budget, self._rank)
            best = min([best, *self._news], key=self._rank)
            self._news.clear()
            if best is not None:
                self._base = np.clip(best.x, 0, 1)


class Still:
    """Every variable is fixed, so there is one point to measure."""

    def propose(self, position: Vector | None) -> tuple[Hashable, Vector]:
        return None, np.empty(0)

    def learn(self, ticket: Hashable, reading: Reading | None) -> None:
        pass

    def notice(self, reading: Reading) -> None:
        pass

    def picture(self) -> Picture:
        return Picture()
