"""What is written between moves: setpoints that a device needs repeated, and the watchdog's counter."""

import math
from collections.abc import Collection

from rto_service.config.loop import LoopConfig

HIGHEST_COUNT = 32_767  # fits a controller's 16-bit integer


class PeriodicWrites:
    def __init__(self, config: LoopConfig) -> None:
        self._periods = {name: each.refresh for name, each in config.variables.items() if each.refresh}
        self._refreshes = dict.fromkeys(self._periods, -math.inf)  # when each is due
        self._heartbeat = config.heartbeat
        self._next_beat = -math.inf if config.heartbeat else math.inf
        self._count = 0

    def written(self, names: Collection[str], now: float) -> None:
        self._refreshes |= {name: now + period for name, period in self._periods.items() if name in names}

    def refreshes(self, now: float) -> list[str]:
        """The variables whose setpoints are due again."""
        return [name for name, due in self._refreshes.items() if due <= now]

    def heartbeat(self, now: float) -> int | None:
        """The count, if one is due."""
        if self._heartbeat is None or now < self._next_beat:
            return None
        self._next_beat, self._count = now + self._heartbeat.every, self._count % HIGHEST_COUNT + 1
        return self._count

    def next_write(self, now: float) -> float:
        """One that is overdue is being held back, and waits for an event."""
        return min(
            (due for due in (self._next_beat, *self._refreshes.values()) if due > now), default=math.inf
        )
