"""One connection for the whole process, which hears every loop's status.

It has no will, so a loop can look before it connects, without putting an owner's status at risk.
"""

import asyncio
import time
from collections.abc import Callable

import structlog

from rto_service.config.broker import Broker
from rto_service.logs import Throttle
from rto_service.loop.ownership import Claims
from rto_service.mqtt import Incoming, Session, stay_connected
from rto_service.protocol import BadPayloadError, LoopTopics, Status, decode, loop_name

log = structlog.get_logger()

Listener = Callable[[str, Status | None], None]


class StatusWatcher:
    def __init__(self, broker: Broker, prefix: str) -> None:
        self.broker = broker
        self.claims = Claims()
        self.ready = asyncio.Event()
        self.listeners: set[Listener] = set()
        self._statuses = LoopTopics.of("+", prefix).status
        self._throttle = Throttle(burst=5)

    async def run(self, keepalive: int) -> None:
        await stay_connected(self.broker, self._serve, on_down=self._on_down, keepalive=keepalive)

    async def _serve(self, session: Session) -> None:
        self.claims.renew(time.monotonic())
        try:
            await session.subscribe(self._statuses, self._on_status)
            await session.sync()
            if self._throttle.admit("up", time.monotonic()):
                log.info("connected", broker=str(self.broker))
            self.ready.set()
            await session.closed()
        finally:
            self.ready.clear()

    def _on_down(self, why: str) -> None:
        if self._throttle.admit(why, time.monotonic()):
            log.warning("waiting for the broker", reason=why)

    def _on_status(self, message: Incoming) -> None:
        try:
            status = decode(Status, message.payload) if message.payload else None
        except BadPayloadError:
            return
        loop = loop_name(message.topic)
        self.claims.hear(loop, status, message.retained, time.monotonic())
        for listener in self.listeners:
            listener(loop, status)
