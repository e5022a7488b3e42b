"""`rto-sim history`."""

import csv
import sys
from datetime import UTC, datetime, timedelta
from typing import Annotated

import typer

from rto_service.errors import UsageError
from rto_service.names import choose
from simulators.serve.command import SENSOR_NOISE

_DAY = 86_400
MAX_DAYS = 3650


def _days(value: float) -> float:
    if not 0 < value <= MAX_DAYS:
        raise typer.BadParameter(f"must be above 0 and at most {MAX_DAYS}")
    return value


def history(
    process: Annotated[str, typer.Argument(metavar="PROCESS", help="A process from `rto-sim list`.")],
    days: Annotated[float, typer.Option(metavar="N", callback=_days, help="How long a history.")] = 30,
    every: Annotated[
        int, typer.Option(metavar="SECONDS", min=1, max=_DAY, help="The time between two rows.")
    ] = 60,
    end: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="When it ends, in ISO 8601. Default: the last midnight, in UTC."),
    ] = None,
    sensor_noise: Annotated[float, SENSOR_NOISE] = 1.0,
    seed: Annotated[int, typer.Option(metavar="N", help="Another seed gives another history.")] = 1,
) -> None:
    """Write a process's past as CSV to standard output, as its historian would export it.

    Operators move the setpoints now and then, the feed and the prices change, and there is a shutdown.

    Example: rto-sim history williams-otto-limits --days 30 > history.csv
    """
    from simulators.processes import PROCESSES
    from simulators.processes.history import record_history

    reactor = PROCESSES[choose(process, PROCESSES, "process")]
    begin = _begin(end, days)
    rows = record_history(reactor, seconds=days * _DAY, every=every, noise=sensor_noise, seed=seed)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    for t, cells in rows:
        if t == 0:
            writer.writerow(["time", *cells])
        time = (begin + timedelta(seconds=t)).isoformat(timespec="seconds").replace("+00:00", "Z")
        writer.writerow([time, *(c if isinstance(c, str) else f"{c:.6g}" for c in cells.values())])


def _begin(end: str | None, days: float) -> datetime:
    try:
        moment = datetime.fromisoformat(datetime.now(UTC).date().isoformat() if end is None else end)
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC) - timedelta(days=days)
    except (ValueError, OverflowError):
        raise UsageError(f"--end: {end!r} is not a time like 2026-03-09 or 2026-03-09T06:00:00Z") from None
