"""Many independent runs on many cores, behind a progress bar."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from rto_service.errors import RunError

Result = TypeVar("Result")
Call = tuple[Any, ...]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cpu_seconds() -> float:
    """Of this process and the workers that have ended."""
    return sum(os.times()[:4])


def run_all(function: Callable[..., Result], calls: Sequence[Call], jobs: int, label: str) -> list[Result]:
    """`function(*call)` for each call, in the calls' order whatever the number of jobs."""
    finished: Generator[tuple[int, Result], None, None]
    if jobs == 1 or len(calls) <= 1:
        finished = ((index, function(*call)) for index, call in enumerate(calls))
    else:
        finished = _in_workers(function, calls, min(jobs, len(calls)))
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    progress = Progress(
        *columns, console=console, transient=True, refresh_per_second=2, disable=not console.is_terminal
    )
    results: dict[int, Result] = {}
    with _handling(signal.SIGTERM, signal.default_int_handler), progress, closing(finished):
        bar = progress.add_task(label, total=len(calls))
        for index, result in finished:
            results[index] = result
            progress.advance(bar)
            if not console.is_terminal and _another_tenth(len(results), len(calls)):
                console.print(f"{label}: {len(results)}/{len(calls)} runs", markup=False, highlight=False)
    return [results[index] for index in range(len(calls))]


def _another_tenth(done: int, total: int) -> bool:
    return 10 * done // total > 10 * (done - 1) // total


def _in_workers(
    function: Callable[..., Result], calls: Sequence[Call], jobs: int
) -> Generator[tuple[int, Result], None, None]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), initializer=_end_with_parent)
    try:
        # Workers start here and inherit the deafness, so Ctrl-C reaches the parent alone, which ends them.
        with _handling(signal.SIGINT, signal.SIG_IGN):
            futures = {pool.submit(function, *calls[index]): index for index in range(jobs)}
        futures |= {pool.submit(function, *calls[index]): index for index in range(jobs, len(calls))}
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BrokenProcessPool:
        raise RunError("a worker process was killed; if memory ran out, try fewer --jobs") from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        pool.shutdown()


@contextmanager
def _handling(number: signal.Signals, handler: Any) -> Iterator[None]:
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


def _end_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
