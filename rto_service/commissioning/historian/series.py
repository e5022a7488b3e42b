"""Matched columns as numbers in the user's units, in time order, with all the files joined."""

import contextlib
import functools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rto_service.commissioning.historian import times as clock
from rto_service.commissioning.historian.cells import (
    Cells,
    Flags,
    Floats,
    Indices,
    Numbers,
    read_numbers,
    read_quality,
    unit_factor,
)
from rto_service.commissioning.historian.matching import Likeness, LoopTags, Match
from rto_service.commissioning.historian.table import Table, TimeColumn
from rto_service.errors import UsageError

MOST_NUMBERS = 40_000_000  # in the columns that are used
SAME_TIME = 1e-4  # seconds between rows that have one timestamp
MARKS = {".": "point", ",": "comma"}

GOOD, NO_NUMBER, BAD_QUALITY, OTHER_UNIT, INVALID, FROZEN, NO_SAMPLE = range(7)
FAULTS = (
    "",
    "is no number",
    "has bad quality",
    "has another unit",
    "is outside `valid`",
    "is frozen",
    "has no value",
)


class TimeSeries(NamedTuple):
    """One tag's samples, oldest first."""

    times: Floats
    values: Floats  # NaN where there is a fault
    faults: NDArray[np.uint8]


@dataclass
class PlantRecord:
    """The samples of files that share a time axis."""

    series: dict[str, TimeSeries]
    row_times: Floats  # of each row that holds one of them
    dated: bool
    are_points: bool  # each row is known to be a steady point


@dataclass
class Account:
    """What became of the rows, and what was assumed."""

    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    columns: dict[str, list[str]] = field(default_factory=dict)

    def note(self, text: str) -> None:
        if text and text not in self.notes:
            self.notes.append(text)

    def drop(self, cause: str, rows: float) -> None:
        if rows:
            self.dropped[cause] += int(rows)


@contextlib.contextmanager
def in_file(name: str) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{name}: {error}") from None


def read_record(
    tables: Sequence[Table], matches: dict[str, list[Match]], tags: LoopTags, account: Account
) -> PlantRecord:
    every = [match for found in matches.values() for match in found]
    if (count := sum(len(m.column.rows or ()) or m.table.rows for m in every)) > MOST_NUMBERS:
        raise UsageError(f"{count:,} numbers are over the limit of {MOST_NUMBERS:,}; export fewer rows")
    reader = _Reader(tags, account)
    dated = reader.read_times(every)
    series = {}
    qualities = {match.column.quality[1] for match in every if match.column.quality}
    last_use = {match.column.cells: name for name, found in matches.items() for match in found}
    for name, found in matches.items():
        try:
            series[name] = reader.series(name, found)
        except UsageError:
            if name in (*tags.needed, *tags.enabling):
                raise
        for cells in {match.column.cells for match in found} - qualities:
            if last_use[cells] == name:
                cells.clear()
    are_points = tables[0].layout == "rto export" or every[0].column.time is None
    for column in (column for table in tables for column in table.columns):
        column.cells.clear()
    return PlantRecord(series, reader.row_times(tables, matches), dated, are_points)


class _Reader:
    def __init__(self, tags: LoopTags, account: Account) -> None:
        self._tags, self._options, self._account = tags, tags.options, account
        self._times: dict[TimeColumn | None, Floats] = {}
        self._qualities: dict[Cells, Flags | None] = {}
        self._order_of = functools.lru_cache(1)(lambda column: _in_order(self._times[column]))
        self._shared: list[Floats] = []  # tags with the same times hold them once

    def read_times(self, matches: list[Match]) -> bool:
        """Gives whether they have dates."""
        owners = {match.column.time: match.table for match in matches if match.column.time}
        if not owners:
            self._times[None] = np.arange(matches[0].table.rows, dtype=float)
            return False
        stamps = self._stamps(owners)
        if len({each.dated for each in stamps.values()}) > 1:
            raise UsageError("some of the times have a date and some have none; learn the files one by one")
        orders = self._date_orders(stamps, owners)
        local = {column: each.local(orders[owners[column]]) for column, each in stamps.items()}
        plain = {c: np.where(np.isnan(stamps[c].offset), times, np.nan) for c, times in local.items()}
        plain = {column: times for column, times in plain.items() if np.isfinite(times).any()}
        dated = next(iter(stamps.values())).dated
        zoned = [c for c, times in local.items() if np.isfinite(times - stamps[c].offset).any()]
        if dated and plain and zoned and self._options.zone is None:
            raise UsageError(
                f"{owners[next(iter(plain))].name} has local times, and {owners[zoned[0]].name} has "
                "times with a zone; give the local one, like --timezone Europe/Berlin or --timezone UTC"
            )
        plain = self._from_local(plain) if dated else plain
        for column, each in stamps.items():
            times = np.where(np.isnan(each.offset), plain.get(column, np.nan), local[column] - each.offset)
            self._times[column] = times
        return dated

    def _stamps(self, owners: dict[TimeColumn, Table]) -> dict[TimeColumn, clock.Stamps]:
        stamps: dict[TimeColumn, clock.Stamps] = {}
        for column, table in owners.items():
            twin = next(
                (other for other in stamps if all(map(Cells.same_as, other.parts, column.parts))), None
            )
            if twin:
                stamps[column] = stamps[twin]
            elif column.is_number:
                decimal = self._decimal(column.parts[0], column.header, table)
                stamps[column] = clock.read_counts(column.parts[0], column.header, decimal)
            else:
                stamps[column] = clock.read_stamps(map(" ".join, zip(*column.parts, strict=True)))
            self._note(table, stamps[column].guess)
        return stamps

    def _date_orders(
        self, stamps: dict[TimeColumn, clock.Stamps], owners: dict[TimeColumn, Table]
    ) -> dict[Table, str]:
        files = {table: [stamps[c] for c in stamps if owners[c] is table] for table in owners.values()}
        if self._options.date_order:
            return dict.fromkeys(files, self._options.date_order)
        others, orders = None, {}
        with contextlib.suppress(UsageError):
            others = clock.date_order(list(stamps.values()), None)[0] if len(files) > 1 else None
        for table, columns in files.items():
            with in_file(table.name):
                orders[table], guess = clock.date_order(columns, others)
            self._note(table, guess)
        return orders

    def _from_local(self, local: dict[TimeColumn, Floats]) -> dict[TimeColumn, Floats]:
        if zone := self._options.zone:
            return {column: clock.in_zone(times, zone) for column, times in local.items()}
        changes = {at: shift for times in local.values() for at, shift in clock.clock_changes(times).items()}
        for at, shift in sorted(changes.items()):
            self._account.note(
                f"the hour from {datetime.fromtimestamp(at, UTC):%Y-%m-%d %H:%M} "
                f"{'comes twice' if shift > 0 else 'is missing'}, which was taken for daylight saving; "
                "see --timezone"
            )
        return {column: clock.without_clock_changes(times, changes) for column, times in local.items()}

    def row_times(self, tables: Sequence[Table], matches: dict[str, list[Match]]) -> Floats:
        """A row of pairs counts at the time of its first tag that has one."""
        found: list[tuple[set[str], Floats]] = []
        for table in tables:
            columns = {name: m.column for name, each in matches.items() for m in each if m.table is table}
            times, ours = np.full(table.rows, np.nan), np.zeros(table.rows, dtype=bool)
            for column in columns.values():
                rows = slice(None) if column.rows is None else np.array(column.rows)
                times[rows] = np.where(np.isnan(times[rows]), self._times[column.time][rows], times[rows])
                ours[rows] = True
            self._account.drop("a tag that the loop does not use", (~ours).sum())
            self._account.drop("no time that can be read", (ours & np.isnan(times)).sum())
            times = times[np.isfinite(times)] if table.layout == "long" else _in_order(times)[1]
            for names, earlier in found:
                if names >= columns.keys():
                    repeated = np.isin(times, earlier)
                    self._account.drop("the same time as in another file", repeated.sum())
                    times = times[~repeated]
            found.append((set(columns), times))
        return np.concatenate([times for _, times in found])

    def series(self, name: str, matches: list[Match]) -> TimeSeries:
        parts = [self._samples(name, match) for match in matches]
        series = parts[0]
        for part in parts[1:]:  # where files overlap, the first one counts
            new = ~np.isin(part.times, series.times)
            at = np.searchsorted(series.times, part.times[new])
            series = TimeSeries(
                np.insert(series.times, at, part.times[new]),
                np.insert(series.values, at, part.values[new]),
                np.insert(series.faults, at, part.faults[new]),
            )
        if not len(series.times):
            raise UsageError(f"{matches[0].table.name}: {name} has no cell with both a value and a time")
        tag = self._tags.tag(name)
        if tag and tag.frozen_after and matches[0].column.time and matches[0].table.layout != "rto export":
            series.faults[_frozen(series, tag.frozen_after)] = FROZEN
        series.values[series.faults != GOOD] = np.nan
        self._account.columns[name] = list(dict.fromkeys(match.column.header for match in matches))
        return series

    def _samples(self, name: str, match: Match) -> TimeSeries:
        table, column, likeness = match
        rows = slice(None) if column.rows is None else np.array(column.rows)
        if likeness >= Likeness.END_OF_TOPIC:
            self._note(table, f"{column.header!r} was taken for {name}, since it ends alike; see --column")
        numbers = read_numbers(column.cells, self._decimal(column.cells, column.header, table))
        faults = np.where(np.isnan(numbers.values), NO_NUMBER, GOOD).astype(np.uint8)
        with in_file(table.name):
            values = self._in_users_units(name, match, numbers)
        faults[np.isnan(values) & (faults == GOOD)] = OTHER_UNIT
        if (tag := self._tags.tag(name)) and tag.valid:
            faults[(values < tag.valid[0]) | (values > tag.valid[1])] = INVALID
        if column.quality and (good := self._quality(table, *column.quality)) is not None:
            faults[~good[rows]] = BAD_QUALITY
        if column.rows is not None:
            order, times = _in_order(self._times[column.time][rows])
        else:
            order, times = self._order_of(column.time)
        # In a column that is mostly empty, an empty cell says that there was no new sample.
        empty = numbers.empty[order]
        if (
            column.time
            and column.rows is None
            and table.layout != "rto export"
            and 2 * empty.sum() > len(empty)
        ):
            order, times = order[~empty], times[~empty]
        twin = next((each for each in self._shared if np.array_equal(each, times)), None)
        if twin is None:
            self._shared.append(times)
        return TimeSeries(times if twin is None else twin, values[order], faults[order])

    def _quality(self, table: Table, header: str, cells: Cells) -> Flags | None:
        if cells not in self._qualities:
            found = read_quality(cells, header, self._options.good)
            self._qualities[cells] = found[0] if found else None
            self._note(table, found[1] if found else "")
        return self._qualities[cells]

    def _decimal(self, cells: Cells, header: str, table: Table) -> str:
        if decimal := self._options.decimal or cells.decimal:
            return decimal
        if not (example := cells.example(",") or cells.example(".")):
            return "."
        marks = {other.cells.decimal for other in table.columns[:200]} - {None}
        if len(marks) == 1:
            decimal = str(marks.pop())
        elif "," in example:
            raise UsageError(
                f"{table.name}: {example!r} in {header!r} may have a decimal comma or a thousands comma; "
                "give --decimal comma or --decimal point"
            )
        if decimal == "," or "," in example:
            self._note(
                table,
                f"{example!r} in {header!r} was read with a decimal {MARKS[str(decimal)]}, as other "
                "columns have; see --decimal",
            )
        return decimal or "."

    def _in_users_units(self, name: str, match: Match, numbers: Numbers) -> Floats:
        """NaN for a cell whose unit cannot be converted."""
        tag, variable = self._tags.tag(name), self._tags.spec.variables.get(name)
        source = tag or self._tags.config.variables.get(name)
        scale, offset = (source.scale, source.offset) if source else (1.0, 0.0)
        is_scaled = (scale, offset) != (1, 0)
        on_wire, shown = tag.unit if tag else None, variable.unit if variable else None
        stated = [unit for unit in (on_wire, shown) if unit]
        values, unit = self._in_one_unit(name, match, numbers, stated)
        if not is_scaled:
            return values
        scaled = values * scale + offset
        applies, why = self._options.scaled.get(name), "as you said"
        if applies is None and match.table.layout == "rto export":
            applies, why = False, "since an export is in your units"
        if applies is None and unit in stated and on_wire != shown:
            applies, why = unit == on_wire, f"since its unit is {unit}"
        if applies is None:
            applies, why = self._guess_scaling(name, match, values, scaled)
        option = f"--no-scale {name}" if applies else f"--scale {name}"
        usual = _median(scaled if applies else values)
        self._note(
            match.table,
            f"{name}: scale and offset were {'applied' if applies else 'not applied'}, {why}, so it is about "
            f"{usual:.4g}" + f"; if that is wrong, give {option}" * (name not in self._options.scaled),
        )
        return scaled if applies else values

    def _guess_scaling(self, name: str, match: Match, values: Floats, scaled: Floats) -> tuple[bool, str]:
        tag, variable = self._tags.tag(name), self._tags.spec.variables.get(name)
        low, high = (variable.low, variable.high) if variable else (tag and tag.valid) or (-np.inf, np.inf)
        fits = [low <= _median(each) <= high for each in (values, scaled)]
        if fits[0] != fits[1]:
            return fits[1], f"since only then it lies within {low:g} to {high:g}"
        if match.likeness in (Likeness.TOPIC, Likeness.SETPOINT_TOPIC, Likeness.END_OF_TOPIC):
            return True, "since its column is named after its topic"
        return False, "since a historian usually holds engineering units"

    def _in_one_unit(
        self, name: str, match: Match, numbers: Numbers, stated: list[str]
    ) -> tuple[Floats, str]:
        column, known = match.column, np.isfinite(numbers.values)
        counts = np.bincount(numbers.unit_of[known], minlength=len(numbers.units))
        units = [unit or column.unit for unit in numbers.units]
        seen = list(dict.fromkeys(units[i] for i in np.argsort(-counts, kind="stable") if counts[i]))
        if not any(seen):
            return numbers.values, ""
        chosen = [self._options.units[name]] if name in self._options.units else stated
        alike = [each for each in chosen if any(unit and unit_factor(unit, each) for unit in seen)]
        wanted = min(alike, key=lambda each: unit_factor(seen[0], each) != 1, default=seen[0])
        if not alike and len(named := [unit for unit in seen if unit]) > 1 and counts[1:].sum() > counts[0]:
            raise UsageError(
                f"{column.header!r} holds {' and '.join(named[:5])}; say which of them the loop uses, "
                f"like --unit {f'{name}={named[0]}'!r}"
            )
        if chosen and not alike and wanted and (counts[1:].any() or len(wanted) < 8):
            self._note(
                match.table, f"{name} is in {wanted}, but in {chosen[0]} for the loop; it was not converted"
            )
        # A number without a unit is in that of its column, if the column has just one.
        factors = [unit_factor(unit or next(filter(None, seen)), wanted) for unit in units]
        if not units[0]:
            factors[0] = 1.0 if not wanted else factors[0] if len(set(seen) - {""}) == 1 else None
        for unit, factor, count in zip(units, factors, counts, strict=True):
            if count and factor not in (1, None):
                self._note(match.table, f"{name} was converted from {unit} to {wanted}")
        by_cell = np.array([factor or np.nan for factor in factors])[numbers.unit_of]
        return np.where((numbers.values == 0) & (numbers.unit_of == 0), 0.0, numbers.values * by_cell), wanted

    def _note(self, table: Table, text: str) -> None:
        self._account.note(text and f"{table.name}: {text}")


def _median(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan


def _in_order(times: Floats) -> tuple[Indices, Floats]:
    """The rows that have a time, oldest first, and times for them that all differ."""
    rows = np.flatnonzero(np.isfinite(times))[:: -1 if clock.is_newest_first(times) else 1]
    rows = rows[np.argsort(times[rows], kind="stable")]
    ordered = times[rows]
    return rows, np.sort(ordered + SAME_TIME * (np.arange(len(rows)) - np.searchsorted(ordered, ordered)))


def _frozen(series: TimeSeries, after: float) -> Indices:
    """The whole of each run of one value that lasts this long: it was stuck from its first repeat."""
    good = np.flatnonzero(series.faults == GOOD)
    is_new = np.diff(series.values[good], prepend=np.nan) != 0
    run, starts, times = np.cumsum(is_new) - 1, np.flatnonzero(is_new), series.times[good]
    lasts = np.maximum.reduceat(times, starts) - times[starts] if len(good) else times
    frozen: Indices = good[(lasts[run] >= after) & ~is_new]
    return frozen
