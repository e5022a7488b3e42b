"""`rto export`."""

import sys

from rto_service.cli.common import DEFAULT_DATA, DataOption, LoopArgument


def export(loop: LoopArgument, data: DataOption = DEFAULT_DATA) -> None:
    """Write a loop's history as CSV to standard output, a row for each move. The service may be running.

    Example: rto export reactor > reactor.csv
    """
    from rto_service.journal.export import export_csv
    from rto_service.journal.reader import read_history

    with (
        read_history(data, loop) as history,
        open(sys.stdout.fileno(), "w", encoding="utf-8", newline="", closefd=False) as out,
    ):
        export_csv(history, out)
