"""Fits in a worker thread, so that heartbeats, commands, trips and the other loops go on meanwhile."""

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from rto_service.loop.loop import Loop

IDLE_SHARE = 0.2  # of the time, at most, goes to fits that no move is waiting for

T = TypeVar("T")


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
                observations.accept(await in_a_thread(job))
                rest_until = began + (time.monotonic() - began) / IDLE_SHARE
                # Conditions that change faster than a fit takes must not hold up every move.
                was_frozen, outdated = observations.frozen, observations.job() is not None
                self._on_fitted()
                observations.frozen = outdated and not was_frozen
                if was_frozen:
                    self._on_fitted()
            elif observations.job() is None:
                observations.frozen = False


def in_a_thread(job: Callable[[], T]) -> asyncio.Future[T]:
    """A daemon thread, so that a stop need not wait for it."""
    result: Future[T] = Future()

    def work() -> None:
        if result.set_running_or_notify_cancel():
            try:
                result.set_result(job())
            except Exception as error:
                result.set_exception(error)

    threading.Thread(target=work, name="fit", daemon=True).start()
    return asyncio.wrap_future(result)
