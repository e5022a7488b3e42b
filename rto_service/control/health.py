"""Tells a lone failure from a fault, and paces the retries."""

import math

from rto_service.control.events import SILENCES, Cause, Failed

SILENCES_TO_HOLD = 2
FAILURES_TO_HOLD = 5


class Health:
    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._last_try = -math.inf
        self.recover()

    def recover(self) -> None:
        self.fault: str | None = None
        self.blind = False  # True: we hear nothing, so a retry should not try anything new
        self._failures = self._silences = 0

    def tried(self, now: float) -> None:
        self._last_try = now

    def failed(self, failure: Failed) -> None:
        if failure.cause is Cause.ABANDONED:
            return
        self._failures += 1
        self._silences += failure.cause in SILENCES
        if self.fault or self._silences >= SILENCES_TO_HOLD or self._failures >= FAILURES_TO_HOLD:
            self.fault, self.blind = failure.why, failure.cause in SILENCES

    def suspect(self, why: str) -> None:
        """The plant is said to be gone. The retries go on, since that word may be stale."""
        self.fault, self.blind = why, True

    def retry_now(self) -> None:
        self._last_try = -math.inf

    @property
    def next_try(self) -> float:
        return self._last_try + self._timeout if self.fault else -math.inf
