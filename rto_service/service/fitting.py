"""Fits in a worker thread, so that heartbeats, commands, trips and the other loops go on meanwhile."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable

from rto_service.loop.loop import Loop
from rto_service.threads import in_a_thread

IDLE_SHARE = 0.2  # of the time, at most, goes to fits that no move is waiting for


class Fitter:
    def __init__(self, loop: Loop, on_fitted: Callable[[], None]) -> None:
        self._loop = loop
        self._on_fitted = on_fitted
        self._wanted = asyncio.Event()

    def notify(self) -> None:
        if self._loop.observations.job() or self._loop.observations.frozen:
            self._wanted.set()

    async def run(self) -> None:
        observations, rest_until = self._loop.observations, -math.inf
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait if (wait := rest_until - time.monotonic()) > 0 else None):
                    await self._wanted.wait()
            self._wanted.clear()
            began = time.monotonic()
            if (began >= rest_until or self._loop.awaits_fit()) and (job := observations.begin_fit()):
                observations.accept(await asyncio.wrap_future(in_a_thread(job)))
                rest_until = began + (time.monotonic() - began) / IDLE_SHARE
                # Conditions that change faster than a fit takes must not hold up every move.
                was_frozen, outdated = observations.frozen, observations.job() is not None
                self._on_fitted()
                observations.frozen = outdated and not was_frozen
                if was_frozen:
                    self._on_fitted()
            elif observations.job() is None:
                observations.frozen = False
