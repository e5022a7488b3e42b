"""`rto report`: one page from a loop's history."""

import math
from collections.abc import Iterator
from pathlib import Path

from rto_service.errors import RunError, UsageError
from rto_service.journal.format import path_of
from rto_service.journal.reader import EventRecord, History, read_history
from rto_service.monitor.digest import Compliance, Digest
from rto_service.monitor.markup import Html, page, table, tag
from rto_service.monitor.plots import Plots
from rto_service.monitor.timeline import Timeline
from rto_service.monitor.words import NOTHING, duration, gain, number, percent
from rto_service.problem.variables import Limit
from rto_service.protocol import utc


def write_report(data: Path, loop: str, out: Path | None = None) -> Path:
    source = path_of(data, loop)
    out = out or Path(f"{source.stem}-report.html")
    if out.name.endswith((".sqlite", ".sqlite-wal", ".sqlite-shm")):
        raise UsageError(f"--out: {out} is named like a history; give a name that ends in .html")
    if out.is_dir() or not out.parent.is_dir():
        raise UsageError(f"--out: {out} is not a file in an existing folder")
    with read_history(data, loop) as history:
        try:
            text = _render(loop, history)
        except (AttributeError, OverflowError, TypeError, ValueError) as error:
            raise RunError(f"{source} holds a record that the report cannot read: {error}") from None
    out.write_bytes(text.encode(errors="replace"))
    return out


def _render(loop: str, history: History) -> str:
    digest = Digest(history.database)
    timeline = Timeline(history.events(), digest.last_sign)
    info, limits = timeline.info, timeline.info.limits if timeline.info else {}
    readings, compliance = digest.readings(limits)
    estimates, failure_times = digest.estimates(), digest.failure_times()
    start = min([*readings["time"][:1], *estimates["time"][:1], *failure_times[:1]], default=timeline.start)
    plots = Plots(info, start, readings, estimates, failure_times, timeline.spells)
    moves, read = digest.counts()
    about = f"{info.goal} {info.plant} with {info.algorithm} · " if info else ""
    period = "nothing recorded yet" if start is None else f"{_when(start)} to {_when(timeline.end)} UTC"
    thinned = f"The plots show {len(readings['time']):,} of {read:,} readings; the tables count them all."
    tables = _states(timeline), _failures(digest, timeline, moves), _commands(timeline), _changes(timeline)
    body = tag(
        "main",
        tag("header", tag("h1", loop), tag("p", about + period, class_="note")),
        _card("Last estimate", _figures(_estimate(plots, digest.first_value())), _infeasible(plots)),
        _card("The run", _figures(_totals(timeline, moves, read))),
        tag("div", id="plots"),
        tag("p", thinned if len(readings["time"]) < read else "", class_="note"),
        _limits(limits, compliance) if limits else "",
        tag("div", *tables, class_="tables"),
    )
    return page(f"{loop} · rto report", body, plots, timeline.end)


def _when(time: float) -> str:
    return f"{utc(time):%Y-%m-%d %H:%M:%S}"


def _card(title: str, *children: str) -> Html:
    return tag("section", tag("h2", title), *children, class_="card")


def _pill(state: str) -> Html:
    return tag("span", state, class_="pill", data_state=state)


def _cut(shown: int, total: int) -> Html:
    return tag("p", f"The newest {shown:,} of {total:,}." if shown < total else "", class_="note")


def _figures(figures: Iterator[tuple[str, str, str]]) -> Html:
    made = [
        tag(
            "div",
            tag("dt", label),
            tag("dd", tag("b", value), tag("span", unit, class_="unit")),
            class_="figure",
        )
        for label, value, unit in figures
    ]
    return tag("dl", *made, class_="figures many" if len(made) > 8 else "figures")


def _estimate(plots: Plots, start_value: float | None) -> Iterator[tuple[str, str, str]]:
    last = {column: values[-1] for column, values in plots.estimates.items() if values}
    yield "Objective", number(last.get("value", math.nan)), ""
    if last and plots.info and start_value is not None:
        amount, share = gain(last["value"], start_value, plots.info.goal)
        yield "Gain over start", share or amount, share and amount
    for column, value in last.items():
        if column.startswith("x.") and math.isfinite(value):
            variable = plots.info.variables.get(column[2:]) if plots.info else None
            scale, unit = (variable.high - variable.low, variable.unit or "") if variable else (0.0, "")
            yield column[2:], number(value, scale), unit


def _infeasible(plots: Plots) -> Html:
    broken = not plots.estimates.get("feasible", [True])[-1]
    return tag("p", "It breaks a limit: no point that keeps them was known." if broken else "", class_="bad")


def _totals(timeline: Timeline, moves: int, readings: int) -> Iterator[tuple[str, str, str]]:
    yield "Length", duration(sum(timeline.seconds.values())), ""
    yield "Moves", f"{moves:,}", ""
    yield "Readings", f"{readings:,}", ""
    yield "Starts", f"{timeline.counts['started']:,}", ""
    yield "Crashes", f"{timeline.crashes:,}", ""
    yield "Last recorded state", timeline.state or NOTHING, ""


def _states(timeline: Timeline) -> Html:
    total, rows = sum(timeline.seconds.values()) or 1.0, []
    for state, seconds in sorted(timeline.seconds.items(), key=lambda item: -item[1]):
        bar = tag("span", class_="share", data_state=state, style=f"width: {seconds / total:.1%}")
        rows.append([_pill(state), duration(seconds), f"{seconds / total:.1%}", bar])
    return _card("Time in each state", table(["State", "Time", "Share", ""], rows))


def _failures(digest: Digest, timeline: Timeline, moves: int) -> Html:
    rows = [
        [cause, f"{count:,}", percent(count / moves), f"{_when(time)}: {error}"]
        for cause, count, time, error in digest.failures()
    ]
    ignored = ", ".join(f"{count:,} {cause}" for cause, count in timeline.ignored.most_common())
    note = tag("p", ignored and f"Messages ignored: {ignored}.", class_="note")
    return _card("Failures", table(["Cause", "Moves", "Share", "The last"], rows), note)


def _changes(timeline: Timeline) -> Html:
    rows = [(_when(time), _pill(state), reason) for time, state, reason in reversed(timeline.changes)]
    note = _cut(len(rows), timeline.counts["state"] + timeline.crashes)
    return _card("Changes of state", table(["UTC", "State", "Reason"], rows), note)


def _commands(timeline: Timeline) -> Html:
    rows = [_command(event) for event in reversed(timeline.commands)]
    note = _cut(len(rows), timeline.counts["command"])
    return _card("Commands", table(["UTC", "Command", "Answer"], rows), note)


def _command(event: EventRecord) -> list[str]:
    detail = event.detail
    words = [str(detail[key]) for key in ("action", "variable", "move") if detail.get(key) is not None]
    words += [f"{key} {detail[key]}" for key in ("low", "high") if detail.get(key) is not None]
    answer = "accepted" if detail.get("ok") else tag("span", f"refused: {detail.get('error')}", class_="bad")
    return [_when(event.time), " ".join(words), answer]


def _limits(limits: dict[str, Limit], compliance: dict[str, Compliance]) -> Html:
    rows = []
    for name, limit in limits.items():
        seen = compliance[name]
        levels = ", ".join(f"{key} {level:g}" for key, level in limit if level is not None)
        past = f"{seen.past:,} of {seen.readings:,} ({percent(seen.past / max(1, seen.readings))})"
        rows.append([name, levels, number(seen.lowest), number(seen.highest), past])
    return _card("Limits", table(["Output", "Limit", "Lowest", "Highest", "Readings past it"], rows))
