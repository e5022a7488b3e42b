"""Which column holds which of the loop's names."""

import difflib
import re
from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

from rto_service.commissioning.historian.options import ReadingOptions
from rto_service.commissioning.historian.table import VALUE_HEADERS, Table, TagColumn, folded, without_unit
from rto_service.config.loop import LoopConfig
from rto_service.config.sparkplug import OnMetric
from rto_service.config.tags import Tag
from rto_service.errors import UsageError
from rto_service.loop.spec import Spec
from rto_service.names import MAX_LISTED, unknown
from rto_service.problem.definition import REPORTED

LEVELS = re.compile(r"[/.\\:\]]+")  # of a topic or a tag path
VALUE_SUFFIX = re.compile(r"[/. _](?:value|mean|avg)$", re.IGNORECASE)


class Likeness(IntEnum):
    """The best first."""

    CHOSEN = 0
    EXPORTED = 1
    NAME = 2
    SPELLING = 3
    TOPIC = 4
    SETPOINT_TOPIC = 5
    END_OF_TOPIC = 6
    END_OF_PATH = 7

    @property
    def group(self) -> int:
        """Files may name one tag differently, but a loose match does not stand beside a sure one."""
        return (self > Likeness.CHOSEN) + (self >= Likeness.END_OF_TOPIC)


class Match(NamedTuple):
    table: Table
    column: TagColumn
    likeness: Likeness


class LoopTags:
    """The names that a loop can take from a file. The objective that a plant reports is called `value`."""

    def __init__(self, config: LoopConfig, spec: Spec, options: ReadingOptions) -> None:
        self.config, self.spec, self.options = config, spec, options
        self.reported = (
            "objective" if "value" in {*spec.variables, *spec.conditions, *spec.measured} else "value"
        )
        self.measured = [self.reported if name == REPORTED else name for name in spec.measured]
        self.inputs = [*spec.variables, *spec.disturbances]
        self.enabling = sorted(config.enable_formula.names) if config.enable_formula else []
        self.needed = [*self.inputs, *self.measured, *spec.parameters]
        self.names = list(dict.fromkeys([*self.needed, *config.measurements]))
        given = {"--column": options.columns, "--value": options.values, "--unit": options.units}
        for flag, names in (given | {"--scale or --no-scale": options.scaled}).items():
            for name in names:
                if name not in self.names:
                    raise UsageError(f"{flag}: {unknown(name, self.names, 'name')}")

    def tag(self, name: str) -> Tag | None:
        return self.config.tags.get(name) or self.config.parameters.get(name)

    @cached_property
    def _paths(self) -> dict[str, list[tuple[str, Likeness]]]:
        """By name, how a historian that records the broker may call it."""
        paths: dict[str, list[tuple[str, Likeness]]] = {name: [] for name in self.names}
        for name, tag in self.config.tags.items():
            inside = re.findall(r"==\s*'([^']+)'", tag.path or "") or [
                key for key in re.findall(r"\w+", tag.path or "") if folded(key) not in VALUE_HEADERS
            ]
            if inside:
                texts = [f"{tag.topic}/{'/'.join(inside)}", "/".join(inside), inside[-1]]
                paths[name] += [
                    (text, Likeness.TOPIC) for text in texts if not text.isdigit() or inside == [text]
                ]
            if tag.topic and sum(other.topic == tag.topic for other in self.config.tags.values()) == 1:
                paths[name].append((tag.topic, Likeness.TOPIC))
            paths[name] += _metric_paths(tag, Likeness.TOPIC)
        for name, variable in self.config.variables.items():
            paths[name] += _metric_paths(variable, Likeness.SETPOINT_TOPIC)
        for template in self.config.templates:
            if len(template.names) == 1:
                paths[template.names[0]].append((template.topic, Likeness.SETPOINT_TOPIC))
        return paths

    @cached_property
    def _spellings(self) -> set[str]:
        chosen = [header for headers in self.options.columns.values() for header in headers]
        paths = [path for each in self._paths.values() for path, _ in each]
        return {folded(text) for text in (*self.names, *chosen, *paths)} - {""}

    def is_wanted(self, header: str) -> bool:
        bare = without_unit(header)[0]
        return not self._spellings.isdisjoint(map(folded, (header, bare, LEVELS.split(bare)[-1])))

    def _likenesses(self, name: str, column: TagColumn, is_export: bool) -> Iterator[Likeness]:
        headers = [column.header, *column.other_headers]
        bare = [VALUE_SUFFIX.sub("", without_unit(header)[0]) for header in headers]
        spellings = set(map(folded, headers + bare)) - {""}
        if name in self.options.columns:
            for chosen in self.options.columns[name]:
                if chosen in (*headers, f"#{column.position}"):
                    yield Likeness.CHOSEN
                elif folded(chosen) in spellings:
                    yield Likeness.SPELLING
            return
        kind = "applied" if name in self.spec.variables else "outputs"
        if is_export and column.header == f"{kind}.{name}":
            yield Likeness.EXPORTED
        own = f"x.{name}" if is_export and name in ("id", "time", "value") and kind == "applied" else name
        if own in (column.header, bare[0]) or (
            is_export and (name, column.header) == (self.reported, "value")
        ):
            yield Likeness.NAME
        if folded(name) in spellings:
            yield Likeness.SPELLING
        levels = LEVELS.split(bare[0])
        ends = {folded("".join(levels[start:])) for start in range(len(levels))} - {""}
        for path, likeness in self._paths[name]:
            steps = LEVELS.split(path)
            if folded(path) in spellings | (ends if len(steps) > 1 else set()):
                yield likeness
            elif ends & {folded("".join(steps[start:])) for start in range(len(steps) - (len(levels) > 1))}:
                yield Likeness.END_OF_TOPIC
        if folded(name) in ends or any(folded(path) in ends for path, _ in self._paths[name]):
            yield Likeness.END_OF_PATH

    def match(self, tables: Sequence[Table]) -> dict[str, list[Match]]:
        """Each name's column in each file that has one. Raises UsageError if two fit equally well."""
        matches: dict[str, list[Match]] = {}
        for table in tables:
            for name, match in self._match_table(table).items():
                matches.setdefault(name, []).append(match)
        for name, found in matches.items():
            best = min(each.likeness.group for each in found)
            found[:] = [each for each in found if each.likeness.group == best or name in self.options.columns]
        for name, headers in self.options.columns.items():
            if name not in matches:
                raise UsageError(f"--column {name}: {unknown(headers[0], _headers(tables), 'column')}")
        return {name: matches[name] for name in self.names if name in matches}

    def _match_table(self, table: Table) -> dict[str, Match]:
        is_export = table.layout == "rto export"
        fits = {
            (name, column): likeness
            for name in self.names
            for column in table.columns
            if name not in self.options.values
            and (likeness := min(self._likenesses(name, column, is_export), default=None)) is not None
        }
        matches: dict[str, Match] = {}
        for likeness in Likeness:
            taken = {each.column for each in matches.values()}
            pairs = [
                (n, c)
                for (n, c), fit in fits.items()
                if fit == likeness and n not in matches and c not in taken
            ]
            for name, column in pairs:
                columns, names = [c for n, c in pairs if n == name], [n for n, c in pairs if c is column]
                if len(columns) == 1 and (len(names) == 1 or likeness is Likeness.CHOSEN):
                    matches[name] = Match(table, column, likeness)
                elif len(columns) > 1 and name in (*self.needed, *self.enabling):
                    shown = " and ".join(repr(each.header) for each in columns[:5])
                    choice = (
                        f"#{column.position}" if columns[0].header == columns[1].header else column.header
                    )
                    raise UsageError(
                        f"{table.name}: {name} may be any of the columns {shown}; "
                        f"choose one, like --column {f'{name}={choice}'!r}"
                    )
        return matches

    def missing(self, names: Sequence[str], tables: Sequence[Table], matches: dict[str, list[Match]]) -> str:
        """What to do about names that no column holds."""
        taken = {each.column.header for found in matches.values() for each in found}
        free = [header for header in _headers(tables) if header not in taken]
        lines = [f"{', '.join(table.name for table in tables)}: no column for {', '.join(names)}"]
        for name in names:
            if likely := self._likeliest(name, free):
                lines.append(f"  did you mean --column {f'{name}={likely}'!r}?")
        shown = ", ".join(map(repr, free[:MAX_LISTED])) + ", ..." * (len(free) > MAX_LISTED)
        lines.append(f"  name a column with --column NAME=HEADER; those not in use: {shown or 'none'}")
        if not set(names) <= set(self.measured):
            lines.append("  for a number that never changed, give --value NAME=NUMBER")
        return "\n".join(lines + [f"  {note}" for table in tables for note in table.notes])

    def _likeliest(self, name: str, headers: list[str]) -> str | None:
        ours = [name, *(path for path, _ in self._paths[name])]

        def likeness(header: str) -> float:
            words = re.findall(r"[^\W_]+", header.casefold())
            if " ".join(["", *re.findall(r"[^\W_]+", name.casefold()), ""]) in " ".join(["", *words, ""]):
                return 1.0
            theirs = folded(without_unit(header)[0])
            begins = 0.7 * theirs.startswith(folded(name))
            return max(begins, *(difflib.SequenceMatcher(None, folded(o), theirs).ratio() for o in ours))

        best = max(headers[:2000], key=likeness, default=None)
        return best if best is not None and likeness(best) >= 0.6 else None


def _metric_paths(source: OnMetric, likeness: Likeness) -> list[tuple[str, Likeness]]:
    paths = (source.metric, f"{source.sparkplug}/{source.metric}") if source.metric else ()
    return [(path, likeness) for path in paths]


def _headers(tables: Sequence[Table]) -> list[str]:
    return list(dict.fromkeys(each.header[:200] for table in tables for each in table.columns if each.header))
