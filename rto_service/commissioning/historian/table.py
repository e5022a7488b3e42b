"""A file's separator, header and layout (wide, long or pairs), and its cells by tag."""

import csv
import itertools
import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from rto_service.commissioning.historian.cells import Cells, read_cell
from rto_service.commissioning.historian.times import time_kind
from rto_service.errors import UsageError
from rto_service.names import unknown

HEAD = 300  # lines in which the layout is found
BLOCK = 10_000  # cells that are held as str at once; more would not fit the processor's cache
MOST_TAGS = 20_000
SEPARATORS = "\t;|, "

# Headers as `folded` gives them, the likeliest first.
TIME_HEADERS = (
    *("time", "timestamp", "tstamp", "datetime", "timestring", "lastchanged", "iptrendtime", "ts", "date"),
    *("zeit", "zeitstempel", "datum", "epoch", "unixtime", "elapsed", "timems", "times", "t"),
)
TAG_HEADERS = (
    *("varname", "entityid", "tagname", "tagpath", "tag", "name", "topic", "field", "metric", "variable"),
    *("signal", "sensor", "point", "item", "measurement", "parameter", "series"),
)
VALUE_HEADERS = (
    "varvalue",
    "iptrendvalue",
    "value",
    "state",
    "val",
    "v",
    "wert",
    "valeur",
    "valor",
    "reading",
)
UNIT_HEADERS = ("unit", "units", "uom", "unitofmeasurement", "engunits", "einheit")
QUALITY_HEADER = re.compile(r"(.*?)(?:quality(?:code)?|q?status(?:code)?|validity|qualitat)|valid|good|qc?")
INFLUX_OWN = ("", "result", "table", "_start", "_stop", "_time", "_value")
EXPORT_COLUMNS = ("value", "cause", "purpose", "ended")
SUMMARIES = {
    spell(word) + end
    for word in ("total", "totals", "sum", "summe", "average", "avg", "mean", "min", "max")
    for spell in (str.lower, str.upper, str.title)
    for end in ("", ":")
}
TIME_WORD = re.compile(
    r"^\W*(?:time|date|datum|zeit|seconds|minutes|hours)|timestamp|(?:unix|epoch).?time", re.I
)
UNIT_IN_HEADER = re.compile(r"(.*\S)\s*[\[(]([^\[\]()]*)[\])]")


@dataclass(eq=False)
class TimeColumn:
    header: str
    parts: list[Cells]  # the date and the time of day may have a column each
    is_number: bool


@dataclass(eq=False)
class TagColumn:
    header: str
    other_headers: list[str]  # from further header rows, or the parts of a long file's key
    unit: str
    position: int  # from 1; 0 in a long file
    cells: Cells
    time: TimeColumn | None
    quality: tuple[str, Cells] | None = None  # a header, and a cell for each of the table's rows
    rows: "array[int] | None" = None  # in a long file, those of this tag


@dataclass(eq=False)
class Table:
    name: str
    layout: str = "wide"
    columns: list[TagColumn] = field(default_factory=list)
    rows: int = 0
    skipped: Counter[str] = field(default_factory=Counter)  # further rows, by cause
    notes: list[str] = field(default_factory=list)


def folded(text: str) -> str:
    """Only its letters and digits, without case or accents."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text[:1000]).casefold()))


def without_unit(header: str) -> tuple[str, str]:
    match = UNIT_IN_HEADER.fullmatch(header[:1000])
    return (match[1], match[2].strip()) if match else (header, "")


def read_table(name: str, lines: Iterator[str], is_wanted: Callable[[str], bool], time: str | None) -> Table:
    """`is_wanted` knows the headers that name a tag of the loop, and `time` is the time column's."""
    head = list(itertools.islice(lines, HEAD))
    if not any(line.strip() for line in head):
        raise UsageError("is empty")
    separator, before = _separator(head), 0
    reader = csv.reader(head, delimiter=separator, skipinitialspace=True)
    try:
        parsed = [([cell.strip(" \t\n\0\u00a0\ufeff") for cell in row], reader.line_num) for row in reader]
        header, block, first = _header([row for row, _ in parsed], is_wanted)
        sample = [row for row, _ in parsed[first:] if _is_data(row)]
        layout = _Layout(Table(name), header, block, sample, is_wanted, time)
        before = parsed[first - 1][1]
        body = itertools.chain(head[before:], lines)
        reader = csv.reader(body, delimiter=separator, skipinitialspace=True, strict=True)
        return layout.filled(reader)
    except csv.Error as error:
        where = f"line {before + reader.line_num}"
        raise UsageError(f"{where}: {error}; is there a stray or unclosed quote, here or above?") from None


def _separator(head: list[str]) -> str:
    """The one that leaves the largest share of the cells as numbers or times."""
    if match := re.match(r'\W*sep=(.)"?\W*$', head[0], re.IGNORECASE):
        return match[1]

    def score(separator: str) -> tuple[bool, float]:
        lines = (line[:5000] for line in head[-30:] if line.strip(f"\n{SEPARATORS}"))
        rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]
        cells = [cell for row in rows if len(row) > 1 for cell in row if cell.strip()]
        splits = 2 * sum(len(row) > 1 for row in rows) >= len(rows)
        whole = sum(_is_value(cell) and not {";", "\t", "|"} & set(cell) for cell in cells)
        return splits and separator != " ", whole / max(len(cells), 1)

    return max(SEPARATORS, key=score)


def _is_value(cell: str) -> bool:
    return read_cell(cell) is not None or time_kind(cell) is not None


def _is_data(row: list[str]) -> bool:
    return bool(row) and not row[0].startswith("#") and any(map(_is_value, row[:50]))


def _header(
    rows: list[list[str]], is_wanted: Callable[[str], bool]
) -> tuple[list[str], list[list[str]], int]:
    """The header, the rows that belong to it (group names above, units below), and where the data begin."""
    usual = {*TIME_HEADERS, *TAG_HEADERS, *VALUE_HEADERS}

    def score(index: int) -> tuple[int, int, int]:
        cells = list(filter(None, rows[index]))
        has_ids = len(cells) > 2 and folded(cells[0]) in TIME_HEADERS[:5] and all(map(str.isdigit, cells[1:]))
        if len(cells) < 2 or (not has_ids and any(_is_value(c) and not is_wanted(c) for c in cells[:50])):
            return -1, 0, 0
        return sum(map(is_wanted, cells)), sum(folded(cell) in usual for cell in cells), len(cells)

    def is_over_data(index: int) -> bool:
        below = (row for row in rows[index + 1 : index + 12] if _is_data(row))
        return any(2 * len(row) > len(rows[index]) for row in below)

    candidates = [index for index in range(min(len(rows), HEAD // 2)) if score(index)[0] >= 0]
    if not candidates:
        raise UsageError("has no header: a row that names two columns or more, split by , ; | or tabs")
    if not (candidates := list(filter(is_over_data, candidates))):
        raise UsageError("has no rows with numbers under its header")
    best = top = max(candidates, key=score)
    first = next(index for index in range(best + 1, len(rows)) if _is_data(rows[index]))
    while top > max(best - 2, 0) and top - 1 in candidates and not rows[top - 1][0].startswith("#"):
        top -= 1
    header = [rows[best][0].lstrip("# ") if rows[best][0] != "#" else "#", *rows[best][1:]]
    return header, [row for row in rows[best + 1 : first] + rows[top:best] if any(row)], first


class _Layout:
    """What each column is, judged from the header and the first rows."""

    def __init__(
        self,
        table: Table,
        header: list[str],
        block: list[list[str]],
        sample: list[list[str]],
        is_wanted: Callable[[str], bool],
        time: str | None,
    ) -> None:
        self._table, self._is_wanted = table, is_wanted
        usual = Counter(map(len, sample)).most_common(1)[0][0]
        filled = max(index + 1 for index, cell in enumerate(header) if cell)
        self._width = width = max(filled, min(usual, len(header)))
        may_be_short = sum(len(row) < filled for row in sample) > max(len(sample) / 10, 1)
        self._shortest = 1 if may_be_short else filled
        self._header = _padded(header, width)
        self._keys = [folded(without_unit(cell)[0]) for cell in self._header]
        self._more = [[row[i] for row in block if row[i:] and row[i]] for i in range(width)]
        self._sample = [[row[i] for row in sample if row[i:] and row[i]] for i in range(width)]
        self._cells = [Cells() for _ in range(width)]
        self._tags: dict[tuple[str, ...], TagColumn] = {}
        self._times, self._clocks = self._find_times(time)
        self._key, self._value = self._find_long()
        if set(EXPORT_COLUMNS) <= set(self._keys):
            table.layout, self._key = "rto export", []
            self._times = {i: each for i, each in self._times.items() if self._keys[i] == "time"}
        elif self._key:
            table.layout = "long"
        elif len(self._times) > 1:
            table.layout, self._shortest = "pairs", 1

    def _find_times(self, chosen: str | None) -> tuple[dict[int, TimeColumn], set[int]]:
        """The time columns to use, and every column that holds times."""
        kinds = {i: kind for i in range(self._width) if (kind := self._time_kind(i))}
        every = set(kinds)
        if chosen is not None:
            named = [i for i, cell in enumerate(self._header) if folded(cell) == folded(chosen)]
            if not named:
                raise UsageError(f"--time: {unknown(chosen, filter(None, self._header), 'column')}")
            halves = {i: kind for i, kind in kinds.items() if kind in ("date", "clock")}
            kinds = (halves if named[0] in halves else {}) | {i: kinds.get(i, "number") for i in named}
        elif len(kinds) > 1:  # of pairs, one may be empty
            titles = {self._keys[i] for i in kinds} - {""}
            kinds |= {
                i: "both" for i in range(self._width) if self._keys[i] in titles and not self._sample[i]
            }
        columns: dict[int, TimeColumn] = {}
        for _, group in itertools.groupby(enumerate(sorted(kinds)), lambda pair: pair[1] - pair[0]):
            run = sorted((i for _, i in group), key=lambda i: (kinds[i] == "number", self._time_rank(i)))
            halves_at = [next((i for i in run if kinds[i] == kind), -1) for kind in ("date", "clock")]
            whole = [i for i in run if kinds[i] == "both"]
            parts = whole[:1] or (halves_at if min(halves_at) >= 0 else run[:1])
            title = " ".join(
                [self._header[parts[0]], *self._more[parts[0]][:1] * (kinds[parts[0]] == "number")]
            )
            columns[parts[0]] = TimeColumn(
                title, [self._cells[i] for i in parts], kinds[parts[0]] == "number"
            )
        if texts := {i: each for i, each in columns.items() if not each.is_number}:
            columns = texts
        return columns, every | set(kinds)

    def _time_kind(self, index: int) -> str | None:
        cells, header = self._sample[index][:30], self._header[index]
        is_named = self._time_rank(index) < len(TIME_HEADERS)
        if header in ("_start", "_stop"):  # of InfluxDB's query
            return None
        kinds = Counter(time_kind(cell) for cell in cells if is_named or read_cell(cell) is None)
        if kinds.total() - kinds[None] > len(cells) / 2:
            return "both" if kinds["both"] else "date" if kinds["date"] else "clock"
        numbers = [found[0] for found in map(read_cell, cells) if found]
        if self._is_wanted(header) and header != "time" and not (header == "t" and "T" in self._header):
            return None
        if is_named and cells and not numbers and self._keys[index] != "t":
            raise UsageError(f"cannot read the time {cells[0][:100]!r}; write times like 2026-03-09 06:00:00")
        if len(numbers) <= len(cells) / 2:
            return None
        runs_on = len(set(numbers)) > len(numbers) / 2 and sorted(numbers) in (numbers, numbers[::-1])
        is_likely = TIME_WORD.search(header) or (not index and min(numbers) > 1e9)
        is_sure = is_named and self._keys[index] not in ("t", "ts")
        return "number" if is_sure or ((is_named or is_likely) and runs_on) else None

    def _time_rank(self, index: int) -> int:
        keys = {self._keys[index], *map(folded, self._more[index])} - ({"t"} if index else set())
        return min(
            (TIME_HEADERS.index(key) for key in keys if key in TIME_HEADERS), default=len(TIME_HEADERS)
        )

    def _named(self, headers: Sequence[str]) -> int | None:
        return next((self._keys.index(key) for key in headers if key in self._keys), None)

    def _find_long(self) -> tuple[list[int], int]:
        """The columns that name a row's tag, if there are any, and the column of its value."""
        free = [i for i in range(self._width) if i not in self._clocks]
        if "_value" in self._header:
            if not self._times:
                raise UsageError("has no column _time; name the time column with --time")
            key = [i for i in free if self._header[i] not in INFLUX_OWN]
            return sorted(key, key=lambda i: {"_measurement": 0, "_field": 2}.get(self._header[i], 1)), (
                self._header.index("_value")
            )
        value, tag = self._named(VALUE_HEADERS), self._named(TAG_HEADERS)
        if not self._times or any(self._is_wanted(self._header[i]) for i in free if i not in (value, tag)):
            return [], 0
        texts = [i for i in free if self._sample[i] and not any(map(read_cell, self._sample[i]))]
        tag = next((i for i in free if i != value and any(map(self._is_wanted, set(self._sample[i])))), tag)
        if tag is None and len(texts) == 1 and len(free) == 2:
            tag = texts[0]
        if value is None and len(numbers := [i for i in free if i not in texts and i != tag]) == 1:
            value = numbers[0]
        return ([], 0) if tag is None or value is None else ([tag], value)

    def filled(self, rows: Iterator[list[str]]) -> Table:
        table, whole = self._table, self._whole_rows(rows)
        while block := list(
            itertools.islice(whole, max(BLOCK // self._width, 50) * (10 if self._key else 1))
        ):
            columns = list(zip(*block, strict=True))
            for index, cells in enumerate(columns):
                if not self._key or index in self._clocks or QUALITY_HEADER.fullmatch(self._keys[index]):
                    self._cells[index].extend(cells)
            if self._key:
                self._sort_by_tag(columns)
            table.rows += len(block)
        if not table.rows:
            raise UsageError(f"no row fits its header: {', '.join(table.skipped)}")
        table.columns = list(self._tags.values()) if self._key else list(self._wide_columns())
        return table

    def _whole_rows(self, rows: Iterator[list[str]]) -> Iterator[list[str]]:
        """In the header's order and width. The header may come again, with its columns in another order."""
        width, skipped, names = self._width, self._table.skipped, set(self._header) - {""}
        order: list[int] | None = None
        special = {"", *self._header, *SUMMARIES}
        for row in rows:
            if not row or row[0] in special or row[0][0] in "# \ufeff" or len(row) != width:
                cells = [cell.strip(" \ufeff") for cell in row]
                if not any(cells) or re.match("#(?![A-Z/]+[!?0]*$)|```", cells[0]):
                    continue
                if len(names.intersection(cells)) >= max(len(names) / 2, 2):
                    same = _padded(cells, width) == self._header
                    order = None if same else [cells.index(n) if n in cells else -1 for n in self._header]
                    continue
                if cause := None if order else self._fault(cells):
                    skipped[cause] += 1
                    continue
                row = cells if order else _padded(cells, width)
            yield [row[i] if 0 <= i < len(row) else "" for i in order] if order else row

    def _fault(self, cells: list[str]) -> str | None:
        if cells[0] in SUMMARIES and 0 not in self._key:
            return "a total or an average"
        if any(cells[self._width :]):
            return "more cells than the header has (a number with a comma needs quotes)"
        return "fewer cells than the header has" if len(cells) < self._shortest else None

    def _sort_by_tag(self, columns: list[tuple[str, ...]]) -> None:
        rows_of: dict[tuple[str, ...], list[int]] = {}
        for row, key in enumerate(zip(*(map(str.strip, columns[i]) for i in self._key), strict=True)):
            rows_of.setdefault(key, []).append(row)
        values, unit = columns[self._value], self._named(UNIT_HEADERS)
        if unit is not None:
            values = tuple(
                f"{v} {u}" if u.strip("-1 ") else v for v, u in zip(values, columns[unit], strict=True)
            )
        for key, rows in rows_of.items():
            key = tuple(unicodedata.normalize("NFC", part) for part in key)
            if key not in self._tags:
                self._tags[key] = self._long_column(key)
            column = self._tags[key]
            column.cells.extend([values[row] for row in rows])
            if column.rows is not None:
                column.rows.extend(self._table.rows + row for row in rows)

    def _long_column(self, key: tuple[str, ...]) -> TagColumn:
        if len(self._tags) >= MOST_TAGS:
            raise UsageError(f"has over {MOST_TAGS:,} tags; export only those of this loop")
        parts = [part for part in key if part and part != "value"] or list(key)
        time = self._times[min(self._times, key=self._time_rank)] if self._times else None
        quality = next((i for i in range(self._width) if self._is_quality(i) and i not in self._key), None)
        return TagColumn("/".join(parts), parts, "", 0, Cells(), time, self._quality(quality), array("l"))

    def _is_quality(self, index: int) -> bool:
        header = self._header[index]
        return bool(
            QUALITY_HEADER.fullmatch(self._keys[index] if "(" not in header else folded(header))
        ) and (not self._is_wanted(header))

    def _quality(self, index: int | None) -> tuple[str, Cells] | None:
        return None if index is None else (self._header[index], self._cells[index])

    def _wide_columns(self) -> Iterator[TagColumn]:
        qualities = [i for i in range(self._width) if self._is_quality(i)]
        owners = {i: QUALITY_HEADER.sub(r"\1", folded(self._header[i]), count=1) for i in qualities}
        plain = [i for i in qualities if owners[i] in ("", "data", "opc")]
        values = [i for i in range(self._width) if i not in self._clocks and i not in plain]
        times = sorted(self._times)
        time_follows = len(times) > 1 and values[:1] < times[:1] and values[-1:] < times[-1:]
        for index in values:
            before, after = [i for i in times if i < index], [i for i in times if i > index]
            time = times if len(times) < 2 else after[:1] if time_follows else before[-1:]
            if len(times) > 1 and not (time and (self._header[index] or self._sample[index])):
                continue
            header, others, unit = self._headers(index, time[0] if len(times) > 1 else None)
            own = [i for i in qualities if owners[i] and owners[i] == re.sub("value$", "", self._keys[index])]
            shared = plain if len(plain) == 1 else [i for i in plain if i == index + 1]
            quality = self._quality(next(iter(own + shared), None))
            column = self._times[time[0]] if time else None
            yield TagColumn(header, others, unit, index + 1, self._cells[index], column, quality)

    def _headers(self, index: int, time: int | None) -> tuple[str, list[str], str]:
        """In pairs, the tag's name may stand over its time column."""
        headers = list(filter(None, [self._header[index], *self._more[index]]))
        if time is not None and all(folded(each) in VALUE_HEADERS for each in headers[:1]):
            over_time = filter(None, [self._header[time], *self._more[time]])
            headers = (
                headers[1:] + [each for each in over_time if folded(each) not in TIME_HEADERS[:-1]] or headers
            )
        header = headers[0].removeprefix("'") if headers else ""
        below = [each.strip("[]()") for each in headers[1:2] if folded(each) not in VALUE_HEADERS]
        return header, headers[1:], without_unit(header)[1] or "".join(below)


def _padded(cells: list[str], width: int) -> list[str]:
    return cells[:width] + [""] * (width - len(cells))
