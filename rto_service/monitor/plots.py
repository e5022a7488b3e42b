"""The data that static/plots.js draws, and the files that the dashboard serves and the report embeds."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from itertools import pairwise
from typing import Any

import pydantic_core

from rto_service.monitor.board import LoopView
from rto_service.monitor.series import Columns, TimeSeries
from rto_service.protocol import ColonyMessage, LoopInfo, State

MAX_MARKS = 200  # ants, and spots

StateInterval = tuple[float, float | None, str]  # start, end (None while it lasts) and state


@dataclass
class Plots:
    """Columns are `value`, `error`, `x.<variable>`, and `out.`, `min.` and `max.<limited output>`."""

    info: LoopInfo | None
    start: float | None
    readings: Columns
    estimates: Columns
    failures: list[float]
    spells: list[StateInterval]  # the intervals without tracking
    truths: Columns | None = None
    errors: Columns | None = None
    colony: ColonyMessage | None = None


def live_plots(loop: LoopView, whole: bool) -> Plots:
    """Over the recent readings, or over all the time that we have watched."""
    tables = [
        series.whole if whole else series.recent for series in (loop.readings, loop.failures, loop.estimates)
    ]
    start = next((table.times[0] for table in tables if table.times), None)

    def rows(series: TimeSeries) -> Columns:
        return series.whole.rows() if whole else series.since(start or 0.0)

    colony = loop.colony
    colony = colony and ColonyMessage(ants=colony.ants[:MAX_MARKS], spots=colony.spots[:MAX_MARKS])
    return Plots(
        loop.info,
        start,
        readings=rows(loop.readings),
        estimates=rows(loop.estimates),
        failures=rows(loop.failures)["time"],
        spells=_not_tracking(loop.states),
        truths=rows(loop.truths) if loop.truth else None,
        errors=rows(loop.errors) if loop.truth else None,
        colony=colony,
    )


def _not_tracking(states: Iterable[tuple[float, str]]) -> list[StateInterval]:
    changes: list[Any] = [*states, (None, "")]
    return [(start, end, state) for (start, state), (end, _) in pairwise(changes) if state != State.TRACKING]


def to_json(value: object) -> bytes:
    """A number that is not finite becomes null, which a plot draws as a gap."""
    return pydantic_core.to_json(value, inf_nan_mode="null")


@cache
def asset_files() -> dict[str, Traversable]:
    ours = {file.name: file for file in (files(__package__) / "static").iterdir()}
    return ours | {"plotly.min.js": files("plotly") / "package_data" / "plotly.min.js"}


def asset(name: str) -> str:
    return asset_files()[name].read_text(encoding="utf-8")
