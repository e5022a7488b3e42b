"""`rto watch`, `rto dashboard` and `rto report`."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from rto_service.cli.common import (
    DEFAULT_DATA,
    BrokerOption,
    DataOption,
    DurationOption,
    LoopArgument,
    PrefixOption,
    run_async,
)
from rto_service.names import topic_level


def watch(
    loop: Annotated[str | None, typer.Argument(metavar="LOOP", help="Default: every loop.")] = None,
    broker: BrokerOption = None,
    prefix: PrefixOption = "rto",
    duration: DurationOption = None,
) -> None:
    """Show the loops live: state, estimate, rate and trend. Prints plain lines into a pipe or a file.

    Example: rto watch reactor --broker mqtt://127.0.0.1:1883
    """
    from rto_service.config.broker import find_broker
    from rto_service.config.section import prefix_flag
    from rto_service.monitor.board import Board
    from rto_service.monitor.feed import follow
    from rto_service.monitor.terminal import show
    from rto_service.tasks import first_of

    prefix_flag(prefix)
    if loop is not None:
        topic_level(loop)
    board, address = Board(), find_broker(broker)
    run_async(
        lambda stop: first_of(follow(address, board, prefix, loop), show(board, loop), stop.wait()), duration
    )


def dashboard(
    broker: BrokerOption = None,
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="0 takes a free port.")] = 8050,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where to listen. Off loopback it needs a token.")
    ] = "127.0.0.1",
    token_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Holds the token. Default: RTO_DASHBOARD_TOKEN.")
    ] = None,
    read_only: Annotated[bool, typer.Option("--read-only", help="Refuse every command.")] = False,
    prefix: PrefixOption = "rto",
    duration: DurationOption = None,
) -> None:
    """Serve a web page with live plots and buttons for every loop on the broker.

    Example: rto dashboard --broker mqtt://127.0.0.1:1883 --port 8050
    """
    from rto_service.config.broker import find_broker
    from rto_service.config.section import prefix_flag
    from rto_service.monitor.board import Board
    from rto_service.monitor.dashboard import serve_dashboard
    from rto_service.monitor.feed import follow
    from rto_service.monitor.guard import find_token
    from rto_service.tasks import first_of

    prefix_flag(prefix)
    board, address, token = Board(), find_broker(broker), find_token(token_file)

    async def serve(stop: asyncio.Event) -> None:
        async with serve_dashboard(
            board, address, host=host, port=port, prefix=prefix, token=token, read_only=read_only
        ) as url:
            print(f"Dashboard at {url} for the loops on {address}", flush=True)
            await first_of(follow(address, board, prefix), stop.wait())

    run_async(serve, duration)


def report(
    loop: LoopArgument,
    data: DataOption = DEFAULT_DATA,
    out: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Default: LOOP-report.html.")] = None,
) -> None:
    """Write a loop's history as one self-contained web page. The service may be running.

    Example: rto report reactor --out reactor.html
    """
    from rto_service.monitor.report import write_report

    print(f"Wrote {write_report(data, loop, out)}")
