"""`rto watch`: a live view on a terminal, and plain lines anywhere else."""

import asyncio
import io
import sys
import time

from rich.console import Console
from rich.live import Live

from rto_service.logs import printable
from rto_service.monitor.board import Board
from rto_service.monitor.glance import Glance, glance
from rto_service.monitor.screen import chosen, notice, point, screen
from rto_service.protocol import utc

REFRESH = 0.25  # seconds
LINE_EVERY = 1.0  # seconds between a loop's lines, unless its state changes
REPEAT_EVERY = 60.0  # seconds between a loop's lines when nothing changes


async def show(board: Board, loop: str | None = None) -> None:
    """Shows every loop, or one, on standard output until cancelled."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    console = Console()
    await (
        _draw(console, board, loop) if sys.stdout.isatty() and console.is_interactive else _print(board, loop)
    )


async def _draw(console: Console, board: Board, loop: str | None) -> None:
    with Live(console=console, auto_refresh=False, vertical_overflow="crop") as live:
        while True:
            live.update(screen(board, loop, time.time(), *console.size), refresh=True)
            await asyncio.sleep(REFRESH)


async def _print(board: Board, loop: str | None) -> None:
    lines = Lines(board, loop)
    while True:
        await asyncio.sleep(REFRESH)
        for line in lines.news(time.time()):
            print(line, flush=True)


class Lines:
    """Says what has changed."""

    def __init__(self, board: Board, loop: str | None = None) -> None:
        self._board = board
        self._loop = loop
        self._notice = ""
        self._said: dict[str, tuple[float, Glance]] = {}

    def news(self, now: float) -> list[str]:
        lines = []
        before, self._notice = self._notice, notice(self._board, self._loop)
        if self._notice and self._notice != before:
            lines.append(self._notice)
        said = {}
        for loop in chosen(self._board, self._loop):
            seen, last = glance(self._board, loop, now), self._said.get(loop.name)
            if last is None or _worth_saying(seen, last[1], abs(now - last[0])):
                lines.append(_line(seen))
                last = now, seen
            said[loop.name] = last
        self._said = said
        return [printable(f"{utc(now):%Y-%m-%dT%H:%M:%SZ} {line}") for line in lines]


def _worth_saying(seen: Glance, last: Glance, elapsed: float) -> bool:
    if (seen.state, seen.move) != (last.state, last.move) or elapsed >= REPEAT_EVERY:
        return True
    # A silent loop's reason counts the seconds.
    changed = (seen.running and seen.reason != last.reason) or _numbers(seen) != _numbers(last)
    return changed and elapsed >= LINE_EVERY


def _numbers(seen: Glance) -> tuple[object, ...]:
    return seen.evaluations, seen.value, seen.failed, seen.live and seen.error


def _line(seen: Glance) -> str:
    parts = [f"{seen.name}: {seen.state}" + (f" ({seen.reason})" if seen.reason else "")]
    if seen.move:
        parts.append(f"move {seen.move} to {point(seen.proposal)}")
    if seen.value:
        label = "estimate" if seen.live else "last estimate"
        parts += [f"{label} {seen.value} at {point(seen.x)}", f"{seen.age} old"]
    if not seen.feasible:
        parts.append("breaks a limit")
    true_point = ", ".join(f"{setting.name}={setting.truth}" for setting in seen.x if setting.truth)
    figures = {
        "gain": seen.gain,
        "evaluations": seen.evaluations,
        "rate": seen.rate,
        "failed": seen.failed,
        "true optimum": seen.truth and seen.truth + (true_point and f" at {true_point}"),
        "error": seen.error,
    }
    return "; ".join(parts + [f"{label} {figure}" for label, figure in figures.items() if figure])
