"""Keeps a board up to date from a broker."""

import asyncio
import contextlib
import time

from rto_service.config.broker import Broker
from rto_service.config.section import exact_topic
from rto_service.monitor.board import Board
from rto_service.mqtt import BrokerError, Incoming, Session, stay_connected
from rto_service.protocol import RTO_PREFIX, LoopTopics

CHECK_EVERY = 0.5  # seconds
PATIENCE = 4.0  # seconds for the broker to answer a check


async def follow(broker: Broker, board: Board, prefix: str = RTO_PREFIX, loop: str | None = None) -> None:
    """Runs until cancelled. With `loop`, the other loops give only their status."""
    board.broker = str(broker)
    topics = LoopTopics.of(loop or "+", prefix)

    def on_message(message: Incoming) -> None:
        board.receive(message.topic, message.payload, time.time(), message.retained)

    async def listen(session: Session) -> None:
        for topic in (topics.info, LoopTopics.of("+", prefix).status, topics.estimate):
            await session.subscribe(topic, on_message)
        for topic in (topics.samples, topics.colony):
            with contextlib.suppress(BrokerError):  # an ACL may keep these from us
                await session.subscribe(topic, on_message)
        subscribed: set[str] = set()
        while True:
            await _check(session, broker)
            board.fault = None
            subscribed = await _follow_truths(session, board, subscribed)
            await asyncio.sleep(CHECK_EVERY)

    await stay_connected(broker, listen, on_down=lambda why: board.lose_broker(why, time.time()))


async def _check(session: Session, broker: Broker) -> None:
    """Notices a frozen broker sooner than a keepalive does, and also a backlog that makes us late."""
    try:
        async with asyncio.timeout(PATIENCE):
            await session.sync()
    except TimeoutError:
        raise BrokerError(f"{broker} has stopped answering") from None


async def _follow_truths(session: Session, board: Board, subscribed: set[str]) -> set[str]:
    def on_truth(message: Incoming) -> None:
        board.receive_truth(message.topic, message.payload, time.time())

    wanted = board.truth_topics
    for topic in filter(_harmless, wanted ^ subscribed):
        with contextlib.suppress(BrokerError):
            await (session.subscribe(topic, on_truth) if topic in wanted else session.unsubscribe(topic))
    return wanted


def _harmless(topic: str) -> bool:
    """Whether a stranger's topic can be subscribed to without the broker throwing us out."""
    try:
        exact_topic(topic)
    except ValueError:
        return False
    return not topic.startswith("$") and topic.count("/") < 100
