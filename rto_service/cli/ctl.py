"""`rto ctl`."""

import secrets
from typing import Annotated

import typer

from rto_service.cli.common import BrokerOption, LoopArgument, PrefixOption, run_async
from rto_service.errors import RunError, UsageError
from rto_service.names import choose, topic_level, unknown


def ctl(
    loop: LoopArgument,
    action: Annotated[
        str,
        typer.Argument(
            metavar="ACTION",
            help="pause, resume, go-to-estimate, go-to-start, forget, set-bounds, approve or reject.",
        ),
    ],
    variable: Annotated[str | None, typer.Option(metavar="NAME", help="For set-bounds.")] = None,
    low: Annotated[float | None, typer.Option(help="For set-bounds.")] = None,
    high: Annotated[float | None, typer.Option(help="For set-bounds.")] = None,
    move: Annotated[
        str | None,
        typer.Option(metavar="ID", help="For approve and reject. Default: the move that is waiting now."),
    ] = None,
    broker: BrokerOption = None,
    prefix: PrefixOption = "rto",
) -> None:
    """Send a command to a running loop, and print its answer.

    Example: rto ctl reactor set-bounds --variable T --low 75 --high 90
    """
    from pydantic import ValidationError

    from rto_service.config.broker import find_broker
    from rto_service.config.section import prefix_flag
    from rto_service.logs import printable
    from rto_service.mqtt.commands import read_statuses, send_command
    from rto_service.protocol import Action, Command, LoopTopics

    chosen = Action(choose(action, Action, "action"))
    topics, address = LoopTopics.of(topic_level(loop), prefix_flag(prefix)), find_broker(broker)
    if chosen is Action.SET_BOUNDS and (variable is None or (low is None and high is None)):
        raise UsageError("set-bounds needs --variable, and --low or --high")
    if chosen is not Action.SET_BOUNDS and (variable, low, high) != (None, None, None):
        raise UsageError("--variable, --low and --high go only with set-bounds")
    try:
        command = Command(
            id=secrets.token_hex(8), action=chosen, variable=variable, low=low, high=high, move=move
        )
    except ValidationError as error:
        raise UsageError(f"--{error.errors()[0]['loc'][0]}: {error.errors()[0]['msg']}") from None

    async def send(_stop: object) -> None:
        statuses, detail = await read_statuses(address, prefix), ""
        status = statuses.get(loop)
        if chosen in (Action.APPROVE, Action.REJECT) and move is None and status and status.move:
            command.move = status.move.id
            detail = f" ({', '.join(f'{name} = {value:g}' for name, value in status.move.x.items())})"
        try:
            response = await send_command(address, topics, command)
        except RunError as error:
            known = f"its status is {status.state}" if status else unknown(loop, statuses, "loop")
            raise RunError(printable(f"{error} ({known})")) from None
        if not response.ok:
            raise RunError(printable(f"{loop} refused {chosen}: {response.error}"))
        print(printable(f"{loop}: {chosen} ok{detail}"))

    run_async(send)
