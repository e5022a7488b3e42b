"""`rto init`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from rto_service.errors import UsageError


def init(
    file: Annotated[
        Path, typer.Argument(metavar="[FILE]", help="Where to write; - for standard output.")
    ] = Path("rto.toml"),
) -> None:
    """Write a commented config to start from. It never overwrites a file.

    Example: rto init plant.toml
    """
    starter = Path(__file__).with_name("starter.toml").read_bytes()
    if file == Path("-"):
        sys.stdout.buffer.write(starter)
        return
    try:
        with file.open("xb") as out:
            out.write(starter)
    except FileExistsError:
        raise UsageError(f"{file} exists already; give another name, like `rto init plant.toml`") from None
    print(f"Wrote {file}. Edit it, then try `rto check {file} --connect`.", file=sys.stderr)
