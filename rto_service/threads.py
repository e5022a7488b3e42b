"""Work in a daemon thread, which neither a stop nor a timeout need wait for."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")
NAME = "job"


def in_a_thread(job: Callable[[], T]) -> Future[T]:
    result: Future[T] = Future()

    def work() -> None:
        if result.set_running_or_notify_cancel():
            try:
                result.set_result(job())
            except BaseException as error:
                result.set_exception(error)

    threading.Thread(target=work, name=NAME, daemon=True).start()
    return result


def running_jobs() -> set[threading.Thread]:
    return {thread for thread in threading.enumerate() if thread.name == NAME}
