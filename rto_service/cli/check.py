"""`rto check`."""

from pathlib import Path
from typing import Annotated

import typer

from rto_service.cli.common import BrokerOption, positive, run_async
from rto_service.errors import RunError


def check(
    config_file: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="The config to check.")],
    connect: Annotated[bool, typer.Option("--connect", help="Also show what each topic carries.")] = False,
    broker: BrokerOption = None,
    wait: Annotated[
        float,
        typer.Option(
            "--wait", "--duration", metavar="SECONDS", callback=positive, help="The longest to listen."
        ),
    ] = 5.0,
) -> None:
    """Check a config, and say what it means. It publishes nothing, so it moves nothing.

    Example: rto check rto.toml --connect
    """
    from rto_service.config.file import load_config
    from rto_service.config.summary import summarize
    from rto_service.logs import printable
    from rto_service.service.survey import survey

    config = load_config(config_file)
    address = config.broker.resolve(broker, config_file.parent)
    for line in (f"{config_file} is valid. Broker: {address}", *summarize(config)):
        print(printable(line))
    if not connect:
        return
    findings = run_async(lambda stop: survey(config, address, stop), wait)
    print("\nOn the broker:")
    for finding in findings:
        print(printable(f"  {'ok  ' if finding.ok else 'FAIL'} {finding.text}"))
    if failed := sum(not finding.ok for finding in findings):
        raise RunError(f"{failed} of {len(findings)} checks failed; a slow sender may need a longer --wait")
