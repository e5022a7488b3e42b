"""A history cut down to what one page can show. SQLite counts, so millions of moves are quick."""

import json
import math
import sqlite3
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from rto_service.monitor.trend import Columns, named
from rto_service.problem.variables import Limit

ROWS = 1500  # in each plot


class Failure(NamedTuple):
    cause: str
    moves: int
    time: float  # of the last one, like `error`
    error: str


@dataclass
class Compliance:
    """How one limited output fared, over every reading."""

    readings: int = 0
    past: int = 0
    lowest: float = math.inf
    highest: float = -math.inf


class Digest:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def counts(self) -> tuple[int, int]:
        """Moves, and readings."""
        moves, readings = self._one("SELECT count(*), count(value) FROM moves")
        return moves, readings

    def failures(self) -> list[Failure]:
        # With max(), SQLite takes the bare columns from the row that has it.
        query = (
            "SELECT cause, count(*), time, coalesce(error, ''), max(seq) FROM moves "
            "WHERE cause IS NOT NULL GROUP BY cause ORDER BY count(*) DESC"
        )
        return [Failure(*row[:4]) for row in self._database.execute(query)]

    def failure_times(self) -> list[float]:
        query = "SELECT time FROM moves WHERE seq >= ? AND seq < ? AND cause IS NOT NULL LIMIT 1"
        return [row[0] for stretch in self._stretches("moves") if (row := self._one(query, *stretch))]

    def first_value(self) -> float | None:
        """The objective at the loop's first reading. The checkpoint keeps it after its move is dropped."""
        saved = self._one("SELECT json_extract(data, '$.loop.landmarks.first_value') FROM checkpoint")
        if saved and saved[0] is not None:
            return float(saved[0])
        row = self._one("SELECT evaluation, value FROM moves WHERE value IS NOT NULL ORDER BY seq LIMIT 1")
        return row[1] if row and row[0] == 1 else None

    def readings(self, limits: Mapping[str, Limit]) -> tuple[Columns, dict[str, Compliance]]:
        """One reading from each stretch of moves, with the stretch's extremes of each limited output."""
        query = (
            "SELECT coalesce(ended, time), value, coalesce(applied, x), coalesce(outputs, '{}') FROM moves "
            "WHERE seq >= ? AND seq < ? AND value IS NOT NULL ORDER BY seq LIMIT 1"
        )
        rows, totals = [], {name: Compliance() for name in limits}
        for stretch in self._stretches("moves"):
            if not (found := self._one(query, *stretch)):
                continue
            time, value, x, outputs = found
            row = {"time": time, "value": value, **named("x", json.loads(x))}
            for name, limit in limits.items():
                if extremes := self._tally(totals[name], name, limit, stretch):
                    row[f"min.{name}"], row[f"max.{name}"] = extremes
                    row[f"out.{name}"] = json.loads(outputs).get(name, math.nan)
            rows.append(row)
        return _columns(rows), totals

    def estimates(self) -> Columns:
        query = (
            "SELECT time, value, x, feasible FROM estimates "
            "WHERE seq >= ? AND seq < ? ORDER BY seq DESC LIMIT 1"
        )
        found = filter(None, (self._one(query, *stretch) for stretch in self._stretches("estimates")))
        return _columns(
            [
                {"time": time, "value": value, "feasible": feasible, **named("x", json.loads(x))}
                for time, value, x, feasible in found
            ]
        )

    def last_sign(self, before: float = math.inf) -> float:
        """The latest move, estimate or checkpoint before a time; 0 if there is none."""
        times = {"moves": "coalesce(ended, time)", "estimates": "time", "checkpoint": "time"}
        return max(self._last_time(table, column, before) for table, column in times.items())

    def _last_time(self, table: str, column: str, before: float) -> float:
        def time_at(seq: int) -> float:
            query = f"SELECT {column} FROM {table} WHERE seq <= ? ORDER BY seq DESC LIMIT 1"
            return float(self._one(query, seq)[0])

        seqs = self._seqs(table)
        earlier = bisect_left(seqs, before, key=time_at)
        return time_at(seqs[earlier - 1]) if earlier else 0.0

    def _tally(
        self, total: Compliance, name: str, limit: Limit, stretch: tuple[int, int]
    ) -> tuple[float, float] | None:
        floor = next((level for level in (limit.min, limit.trip_min) if level is not None), -math.inf)
        ceiling = next((level for level in (limit.max, limit.trip_max) if level is not None), math.inf)
        count, past, lowest, highest = self._one(
            "SELECT count(atom), sum(atom < ? OR atom > ?), min(atom), max(atom) "
            "FROM moves, json_each(outputs) "
            "WHERE seq >= ? AND seq < ? AND key = ? AND type IN ('real', 'integer')",
            *(floor, ceiling, *stretch, name),
        )
        if not count:
            return None
        total.readings += count
        total.past += past
        total.lowest, total.highest = min(total.lowest, lowest), max(total.highest, highest)
        return lowest, highest

    def _seqs(self, table: str) -> range:
        first, last = self._one(f"SELECT (SELECT min(seq) FROM {table}), (SELECT max(seq) FROM {table})")
        return range(0) if first is None else range(first, last + 1)

    def _stretches(self, table: str) -> Iterator[tuple[int, int]]:
        seqs = self._seqs(table)
        stride = max(1, math.ceil(len(seqs) / ROWS))
        return ((first, first + stride) for first in seqs[::stride])

    def _one(self, query: str, *values: object) -> Any:
        return self._database.execute(query, values).fetchone()


def _columns(rows: list[dict[str, float]]) -> Columns:
    names = dict.fromkeys(["time", *(name for row in rows for name in row)])
    return {name: [row.get(name, math.nan) for row in rows] for name in names}
