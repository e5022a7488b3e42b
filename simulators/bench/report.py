"""What a suite hands back: tables and charts, with no word on how they are shown."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Mean:
    """A mean over runs. One run has no standard error."""

    value: float
    standard_error: float | None = None
    best: bool = False  # the best of its row


Cell = str | int | float | Mean | None


@dataclass(frozen=True)
class Table:
    name: str  # written as SUITE-name.csv
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""
    in_terminal: bool = True
    on_page: bool = True


@dataclass(frozen=True)
class Panel:
    """One line per series along `x`; without `x`, one box per series."""

    title: str
    series: Mapping[str, Sequence[float]]
    x: Sequence[float] | None = None


@dataclass(frozen=True)
class Chart:
    """Small panels side by side. A series keeps its colour throughout a report."""

    title: str
    panels: Sequence[Panel]
    y_label: str
    x_label: str = ""
    note: str = ""
    logarithmic: bool = True


@dataclass(frozen=True)
class Target:
    """A figure against a fixed threshold. It goes only into SUITE-targets.csv, for scripts."""

    claim: str
    measured: str
    met: bool | None  # None: this run was not the whole test, so it gives no verdict

    @property
    def verdict(self) -> str:
        return {True: "met", False: "missed", None: "partial run"}[self.met]


@dataclass(frozen=True)
class Report:
    title: str
    method: str
    tables: Sequence[Table]
    charts: Sequence[Chart] = ()
    targets: Sequence[Target] = ()


def judge(claim: str, measured: str, met: bool, *, whole: bool) -> Target:
    return Target(claim, measured, bool(met) if whole else None)


def count(how_many: int, noun: str) -> str:
    return f"{how_many:,} {noun}{'' if how_many == 1 else 's'}"


def number(value: float, digits: int = 3) -> str:
    """A figure to so many significant digits, in plain notation where that is short."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    rounded = float(f"{value:.{digits}g}")
    if not 1e-3 <= abs(rounded) < 1e5:
        return f"{value:.{digits - 1}e}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")
    return f"{rounded:.{max(0, digits - 1 - math.floor(math.log10(abs(rounded))))}f}"


def text(cell: Cell) -> str:
    """A cell as people read it, without its standard error."""
    if isinstance(cell, Mean):
        return number(cell.value)
    if isinstance(cell, float):
        return number(cell)
    if isinstance(cell, int):
        return f"{cell:,}"
    return cell or ""


def is_numeric(table: Table, column: int) -> bool:
    return any(isinstance(row[column], int | float | Mean) for row in table.rows)
