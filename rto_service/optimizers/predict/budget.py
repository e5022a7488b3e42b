"""When an evaluation may be spent away from the best optimum, so that their share stays at `explore`."""

import math

from rto_service.optimizers.interfaces import Setup

MOST_SAVED = 200.0  # evaluations
SAVING = 0.25  # of the allowance is put by for when the plant changes and every rival needs a look
BURST = 2  # evaluations in a row that the best optimum goes without, at most, in a hurry


class Budget:
    def __init__(self, setup: Setup, explore: float) -> None:
        self._explore = explore
        self._credit = self._saved = 0.0
        self._away = 0  # evaluations in a row
        # Under step limits an outing starts only when it can pay for the way there and back.
        self._fare = None
        if setup.max_step is not None and (step := float(setup.max_step.min())) < math.inf:
            self._fare = min(2 / step + 5 * setup.dimensions, MOST_SAVED)

    def allows(self, *, urgent: bool) -> bool:
        if self._fare is not None:
            return self._credit >= (1 if self._away else self._fare)
        longest = max(BURST if urgent else 1, 2 * self._explore / (1 - self._explore))
        return self._away < longest and self._credit >= 1 + (0 if urgent else self._saved)

    def spend(self, moves: int, *, away: bool, saving: bool) -> None:
        """One proposal, which takes the plant `moves` moves to reach."""
        spent = moves if away else moves - 1 if self._away else 0
        self._credit = min(self._credit + self._explore * moves - spent, 2 * MOST_SAVED)
        if saving:
            self._saved = min(self._saved + SAVING * self._explore, MOST_SAVED)
        self._saved = min(self._saved, max(self._credit, 0.0))
        self._away = self._away + 1 if away else 0
