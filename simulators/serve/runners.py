"""Where a problem's code runs."""

import asyncio
import contextlib
import queue
import threading
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

T = TypeVar("T")

MAX_WAITING = 2000  # twice the most that a loop may have in flight


class Runner(Protocol):
    def submit(self, job: Callable[[], T], done: Callable[[T], None]) -> bool:
        """`done` gets the job's result, on the event loop. False means too busy to take the job."""


class Inline:
    """For our own problems, which take microseconds."""

    def submit(self, job: Callable[[], T], done: Callable[[T], None]) -> bool:
        done(job())
        return True


class OneThread:
    """For a user's function: one call at a time, and never in the way of a keepalive or of Ctrl-C."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Callable[[Any], None]]] = queue.SimpleQueue()
        threading.Thread(target=self._work, name="own-function", daemon=True).start()

    def submit(self, job: Callable[[], T], done: Callable[[T], None]) -> bool:
        if self._jobs.qsize() >= MAX_WAITING:
            return False
        self._jobs.put((job, done))
        return True

    def _work(self) -> None:
        while True:
            job, done = self._jobs.get()
            result = job()
            with contextlib.suppress(RuntimeError):  # the event loop has closed
                self._loop.call_soon_threadsafe(done, result)
