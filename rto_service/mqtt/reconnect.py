"""Connect, and connect again."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from rto_service.config.broker import Broker
from rto_service.mqtt.session import BrokerError, Session, Will, connect

SHORTEST_WAIT = 0.1  # seconds
LONGEST_WAIT = 5.0

T = TypeVar("T")


def backoff(failures: int, chance: float) -> float:
    """Seconds before the next attempt. `chance`, from 0 to 1, keeps many clients from coming at once."""
    return min(LONGEST_WAIT, SHORTEST_WAIT * 2.0 ** min(failures, 20)) * (0.5 + 0.4 * chance)


async def stay_connected(
    broker: Broker,
    serve: Callable[[Session], Awaitable[T]],
    *,
    on_down: Callable[[str], None],
    before: Callable[[], Awaitable[None]] | None = None,
    will: Will | None = None,
    keepalive: int = 5,
) -> T:
    """Runs `serve` on each new session until it returns; it is cancelled when its session is lost.

    `on_down` hears why, once for each new cause. Each attempt waits for `before`.
    """
    failures, told = 0, ""
    while True:
        if before:
            await before()
        began = time.monotonic()
        try:
            async with connect(broker, will=will, keepalive=keepalive) as session:
                told = ""
                try:
                    return await session.during(serve(session))
                finally:
                    if time.monotonic() - began > LONGEST_WAIT:
                        failures = 0
        except BrokerError as error:
            if str(error) != told:
                told = str(error)
                on_down(told)
        await asyncio.sleep(backoff(failures, random.random()))
        failures += 1
