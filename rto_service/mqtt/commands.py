"""The one way that a command reaches a loop, from the command line or the dashboard."""

import asyncio
import contextlib

from rto_service.config.broker import Broker
from rto_service.errors import RunError
from rto_service.mqtt.session import BrokerError, Incoming, connect
from rto_service.protocol import (
    BadPayloadError,
    Command,
    LoopTopics,
    Response,
    Status,
    decode,
    loop_name,
)

RESPONSE_TIME = 5.0  # seconds


async def send_command(broker: Broker, topics: LoopTopics, command: Command) -> Response:
    """Raises RunError if the broker or the loop does not answer."""
    answer: asyncio.Future[Response] = asyncio.get_running_loop().create_future()

    def on_response(message: Incoming) -> None:
        with contextlib.suppress(BadPayloadError):
            response = decode(Response, message.payload)
            if response.id == command.id and not answer.done():
                answer.set_result(response)

    async with connect(broker) as session:
        await session.subscribe(topics.response, on_response, qos=1)
        session.publish(topics.command, command.encode(), qos=1)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(RESPONSE_TIME):
                return await session.during(answer)
    raise RunError(
        f"no answer on {topics.response} for {RESPONSE_TIME:g} s; "
        "is the loop running, and does the broker's ACL let this user send it commands?"
    )


async def read_statuses(broker: Broker, prefix: str) -> dict[str, Status]:
    """Each loop's retained status, as far as this user may read them."""
    statuses = {}

    def on_status(message: Incoming) -> None:
        with contextlib.suppress(BadPayloadError):
            statuses[loop_name(message.topic)] = decode(Status, message.payload)

    async with connect(broker) as session:
        with contextlib.suppress(BrokerError):
            await session.subscribe(LoopTopics.of("+", prefix).status, on_status)
            await session.sync()
    return statuses
