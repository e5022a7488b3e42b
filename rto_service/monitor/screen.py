"""One frame of the terminal view. A stranger's text goes through `_text`, never through rich's markup."""

import math
from collections import Counter
from collections.abc import Sequence

from rich import box
from rich.console import Group, RenderableType
from rich.panel import Panel
from rich.table import Column, Table
from rich.text import Text

from rto_service.logs import printable
from rto_service.monitor.board import Board
from rto_service.monitor.glance import NEED_A_PERSON, Glance, Setting, glance
from rto_service.monitor.loop import Loop
from rto_service.names import unknown

BARS = "▁▂▃▄▅▆▇█"
COLOURS = {"tracking": "green", "tripped": "red", "lost": "red", "silent": "red", "stopped": "dim"}
PANEL_LINES = 9  # beside the variables'
PANEL_VARIABLES = 4  # the fewest that make a panel worth its room


def chosen(board: Board, name: str | None) -> list[Loop]:
    return [loop for loop in board if name in (None, loop.name)]


def notice(board: Board, name: str | None) -> str:
    """Why there is nothing live to show, if so."""
    if board.fault:
        return board.fault
    if name is not None and name not in board.loops and board.loops:
        return f"waiting on {board.broker}: {unknown(name, board.loops, 'loop')}"
    return "" if board.loops else f"no loop on {board.broker} yet; is `rto run` running, with this prefix?"


def point(settings: list[Setting]) -> str:
    return ", ".join(f"{each.name}={each.value} {each.unit}".rstrip() for each in settings)


def sparkline(values: Sequence[float], width: int) -> str:
    known = [value for value in values if math.isfinite(value)]
    count = min(width, len(known))
    if count < 2:
        return ""
    picked = [
        known[index * (len(known) - 1) // (count - 1)] / 2 for index in range(count)
    ]  # halved: no overflow
    low, spread = min(picked), max(picked) - min(picked)
    return "".join(BARS[round((value - low) / spread * 7) if spread else 3] for value in picked)


def screen(board: Board, name: str | None, now: float, width: int, height: int) -> Group:
    """A panel for each loop if they fit, and otherwise a row for each."""
    loops = chosen(board, name)
    parts: list[RenderableType] = []
    if message := notice(board, name):
        parts.append(Text(printable(message), "bold red" if board.fault else "yellow"))
    room = height - 2 - math.ceil(len(message) / max(1, width)) - bool(board.ignored)
    spare = room // max(1, len(loops)) - PANEL_LINES
    needed = max((len(loop.estimate.x) for loop in loops if loop.estimate), default=0)
    if spare >= min(needed, PANEL_VARIABLES):
        width = min(width - 3, 110)  # an echoed ^C must not wrap the last line
        parts += [_panel(glance(board, loop, now, max(1, spare)), loop, width) for loop in loops]
    elif loops:
        parts += _rows(board, loops, now, width, max(1, room - 2))
    if board.ignored:
        parts.append(_text(f"ignored {board.ignored:,} messages; the last: {board.last_ignored}", "dim"))
    return Group(*parts)


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style, no_wrap=True, overflow="ellipsis")


def _state(seen: Glance) -> Text:
    return _text(f"● {seen.state}", COLOURS.get(seen.state, "yellow"))


def _trend(loop: Loop, column: str, width: int, live: bool) -> Text:
    values = (loop.errors if column == "error" else loop.estimates).recent.columns.get(column, ())
    return _text(sparkline(values, width), "cyan" if live else "dim")


def _panel(seen: Glance, loop: Loop, width: int) -> Panel:
    lines: list[RenderableType] = []
    if seen.reason:
        lines.append(Text(printable(seen.reason)[: 2 * width - 20], COLOURS.get(seen.state, "yellow")))
    if seen.move:
        lines.append(_text(f"move {seen.move} to {point(seen.proposal)}", "bold"))
    if not seen.feasible:
        lines.append(_text("the estimate breaks a limit: no point that keeps them is known", "red"))
    lines.append(_estimate(seen, loop, width) if seen.value else _text("no estimate yet", "dim"))
    facts = [
        seen.gain and f"gain {seen.gain}" + (seen.gain_share and f" ({seen.gain_share})"),
        seen.evaluations and f"{seen.evaluations} evaluations",
        seen.rate,
        seen.age and f"{seen.age} old",
    ]
    if any(facts):
        lines.append(_text(" · ".join(filter(None, facts)), "" if seen.live else "dim"))
    if seen.failed:
        lines.append(_text(f"{seen.failed:,} failed; the last: {seen.last_failure}", "dim"))
    return Panel(
        Group(*lines),
        box.ROUNDED,
        title=Text.assemble(_text(seen.name[: width // 2], "bold not dim"), "  ", _state(seen)),
        title_align="left",
        subtitle=_text(seen.about),
        subtitle_align="right",
        border_style="bright_black",
        width=width,
    )


def _estimate(seen: Glance, loop: Loop, width: int) -> Table:
    rows = [("objective", seen.value, seen.truth, "", "value")]
    rows += [(each.name, each.value, each.truth, each.unit, f"x.{each.name}") for each in seen.x]
    if seen.more:
        rows[-1] = (f"{seen.more + 1} more", "…", "", "", "")
    if seen.error:
        rows.append(("error", seen.error, "", "of range", "error"))
    names, units = (min(width // 5, max(len(row[index]) for row in rows)) for index in (0, 3))
    truths = 12 if seen.truth else 0
    trend = max(0, width - names - units - truths - 25)
    table = Table(
        Column(width=names),
        Column("estimate" if seen.live else "last estimate", justify="right", width=13),
        Column("true optimum" if seen.truth else "", justify="right", width=truths),
        Column(width=units),
        Column("trend"),
        box=None,
        pad_edge=False,
        header_style="dim",
    )
    for name, value, truth, unit, column in rows:
        figures = _text(value, "bold" if seen.live else "dim"), _text(truth), _text(unit, "dim")
        table.add_row(_text(name), *figures, _trend(loop, column, trend, seen.live))
    return table


def _rows(board: Board, loops: list[Loop], now: float, width: int, room: int) -> list[RenderableType]:
    states = {loop.name: board.condition(loop, now).state for loop in loops}
    if len(loops) > room:
        loops = sorted(
            loops, key=lambda loop: (states[loop.name] not in NEED_A_PERSON, states[loop.name] == "tracking")
        )
    shown = [(loop, glance(board, loop, now, 6)) for loop in loops[:room]]
    table = Table(
        Column("loop", no_wrap=True, max_width=width // 5),
        Column("state", no_wrap=True),
        *(Column(title, justify="right", no_wrap=True) for title in ("objective", "rate", "error")),
        Column("trend", no_wrap=True),
        Column("estimate or reason", no_wrap=True, ratio=1),
        box=None,
        pad_edge=False,
        expand=True,
        collapse_padding=True,
        header_style="dim",
    )
    for loop, seen in shown:
        figures = (_text(text, "" if seen.live else "dim") for text in (seen.value, seen.rate, seen.error))
        last = _text(point(seen.x) if seen.live else seen.reason)
        table.add_row(
            _text(seen.name), _state(seen), *figures, _trend(loop, "value", width // 10, seen.live), last
        )
    counts = ", ".join(f"{count} {state}" for state, count in Counter(states.values()).most_common())
    hidden = f"; {len(loops) - room} not shown: `rto watch LOOP` shows one" if len(loops) > room else ""
    return [table, _text(counts + hidden, "dim")]
