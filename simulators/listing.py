"""`rto-sim list`."""

import shutil
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from simulators.processes import Reactor


def list_problems() -> None:
    """Show the test functions, the processes and their scenarios.

    Example: rto-sim list
    """
    from simulators.problems import FUNCTIONS
    from simulators.processes import PROCESSES, SCENARIOS

    _table(
        ("Function", "From", "Variables", "Target", "Time function", "Characteristics"),
        (
            (
                f.name,
                "ours" if f.ours else "paper",
                f"{f.dimensions} in {f.low:g}..{f.high:g}",
                f.target,
                str(f.time_function),
                f.characteristics,
            )
            for f in FUNCTIONS.values()
        ),
    )
    print(
        "Speeds: slow (a tick in 20 evaluations), fast (a tick at each), pseudo-discrete (a jump at each).\n"
    )
    _table(
        ("Process", "Variables", "Limits", "Feed", "Prices", "Characteristics"),
        map(_process_row, PROCESSES.values()),
    )
    _table(("Scenario", "Disturbance"), ((name, scenario.summary) for name, scenario in SCENARIOS.items()))


def _process_row(reactor: "Reactor") -> Sequence[str]:
    variables = ", ".join(f"{v.name} {v.low:g}..{v.high:g} {v.unit}" for v in reactor.variables)
    limits = ", ".join(
        f"{name} {sign} {level:g}"
        for name, limit in reactor.limits.items()
        for sign, level in ((">=", limit.min), ("<=", limit.max))
        if level is not None
    )
    usual = reactor.disturbance("steady")(0)
    feeds, prices = ", ".join(reactor.model.feeds(usual)), ", ".join(reactor.model.prices(usual))
    return reactor.name, variables, limits or "none", feeds, prices, reactor.summary


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich.console import Console
    from rich.table import Table

    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, no_wrap=heading == headings[0], overflow="fold")
    for row in rows:
        table.add_row(*row)
    # A pipe gets one line a row, for grep.
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 1000
    Console(width=width, markup=False, highlight=False).print(table, "")
