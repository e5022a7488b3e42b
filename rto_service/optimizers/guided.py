"""Help where the paper's searches were never meant to go: along a limit, and among many variables.

A search that only compares readings stalls at a limit, where the points that are both better and allowed form
a thin wedge, and crawls among many variables. The fit shows the way, so now and then its optimum is tried.
"""

from collections.abc import Hashable

from rto_service.optimizers.interfaces import Estimator, Picture, Reading, Search, Vector
from rto_service.optimizers.settings import MANY_VARIABLES

EVERY = 5  # proposals for each vertex of a simplex
_OWN = object()


class Guided:
    """With few variables and no limit broken, this is exactly the search that it wraps."""

    def __init__(self, search: Search, estimator: Estimator, dimensions: int) -> None:
        self._search = search
        self._estimator = estimator
        self._period = EVERY * (dimensions + 1)
        self._proposed = 0
        self._needed = self._always = dimensions > MANY_VARIABLES

    def propose(self, position: Vector | None) -> tuple[Hashable, Vector]:
        self._proposed += 1
        if self._needed and self._proposed >= self._period and (estimate := self._estimator.estimate()):
            self._proposed, self._needed = 0, self._always
            return _OWN, estimate.x
        return self._search.propose(position)

    def learn(self, ticket: Hashable, reading: Reading | None) -> None:
        if ticket is not _OWN:
            self._watch(reading)
            self._search.learn(ticket, reading)
        elif reading is not None:
            self.notice(reading)

    def notice(self, reading: Reading) -> None:
        self._watch(reading)
        self._search.notice(reading)

    def picture(self) -> Picture:
        return self._search.picture()

    def _watch(self, reading: Reading | None) -> None:
        if reading is not None and len(reading.margins) and reading.margins.min() < 0:
            self._needed = True
