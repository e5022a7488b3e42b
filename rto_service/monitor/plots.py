"""What static/plots.js draws, from a live loop or from a history."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import pydantic_core

from rto_service.monitor.loop import Loop
from rto_service.monitor.trend import Columns, Trend
from rto_service.protocol import ColonyMessage, LoopInfo, State

MAX_MARKS = 200  # ants, and spots

Spell = tuple[float, float | None, str]  # start, end (None while it lasts) and state


@dataclass
class Plots:
    """Columns are `value`, `error`, `x.<variable>`, and `out.`, `min.` and `max.<limited output>`."""

    info: LoopInfo | None
    start: float | None
    readings: Columns
    estimates: Columns
    failures: list[float]
    spells: list[Spell]  # those without tracking
    truths: Columns | None = None
    errors: Columns | None = None
    colony: ColonyMessage | None = None


def live_plots(loop: Loop, whole: bool) -> Plots:
    """Over the recent readings, or over all the time that we have watched."""
    tables = [
        trend.whole if whole else trend.recent for trend in (loop.readings, loop.failures, loop.estimates)
    ]
    start = next((table.times[0] for table in tables if table.times), None)

    def rows(trend: Trend) -> Columns:
        return trend.whole.rows() if whole else trend.since(start or 0.0)

    colony = loop.colony and ColonyMessage(
        ants=loop.colony.ants[:MAX_MARKS], spots=loop.colony.spots[:MAX_MARKS]
    )
    return Plots(
        loop.info,
        start,
        readings=rows(loop.readings),
        estimates=rows(loop.estimates),
        failures=rows(loop.failures)["time"],
        spells=_idle_spells(loop.states),
        truths=rows(loop.truths) if loop.truth else None,
        errors=rows(loop.errors) if loop.truth else None,
        colony=colony,
    )


def _idle_spells(states: Iterable[tuple[float, str]]) -> list[Spell]:
    changes: list[Any] = [*states, (None, "")]
    return [(start, end, state) for (start, state), (end, _) in pairwise(changes) if state != State.TRACKING]


def to_json(value: object) -> bytes:
    """A number that is not finite becomes null, which a plot draws as a gap."""
    return pydantic_core.to_json(value, inf_nan_mode="null")
