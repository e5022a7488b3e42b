"""One connection to a broker, from connect to disconnect."""

import asyncio
import contextlib
import math
import secrets
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, NamedTuple, NoReturn, TypeVar

import aiomqtt
from paho.mqtt.client import MQTTMessage
from paho.mqtt.matcher import MQTTMatcher

from rto_service.config.broker import Broker
from rto_service.errors import RunError
from rto_service.mqtt.client import Client
from rto_service.mqtt.diagnosis import explain

ANSWER_TIME = 8.0  # seconds for the broker to finish a handshake or answer a request

T = TypeVar("T")


class BrokerError(RunError):
    """The broker cannot be reached, has gone, or refuses us."""


class Incoming(NamedTuple):
    topic: str
    payload: bytes  # empty: a retained message was cleared
    retained: bool  # True: of unknown age


class Will(NamedTuple):
    """What the broker publishes, retained, if the connection dies."""

    topic: str
    payload: bytes


Handler = Callable[[Incoming], None]


class Session:
    """Handlers run as each message arrives, so nothing queues. One that raises ends the session."""

    def __init__(self, broker: Broker, will: Will | None, keepalive: int) -> None:
        self._broker = broker
        self._handlers = MQTTMatcher()  # type: ignore[no-untyped-call]
        self._crash: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._client = Client(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            identifier=f"rto-{secrets.token_hex(9)}",  # two clients with one id evict each other
            will=aiomqtt.Will(will.topic, will.payload, qos=1, retain=True) if will else None,
            transport="websockets" if broker.scheme.startswith("ws") else "tcp",
            websocket_path=broker.path or None,
            tls_context=broker.tls,
            keepalive=keepalive,
            timeout=math.inf,  # its own timeouts lose cancellations on Python 3.11, and miss handshakes
        )
        self._client.deliver = self._route

    def publish(self, topic: str, payload: bytes, *, qos: int = 0, retain: bool = False) -> None:
        """Never waits or raises: `closed` is what reports a dead connection."""
        self._client.publish_now(topic, payload, qos, retain)

    async def subscribe(self, topic: str, handler: Handler, *, qos: int = 0) -> None:
        """`topic` may hold wildcards or be a shared subscription."""
        self._handlers[_filter_of(topic)] = handler
        (code,) = await self._answer(self._client.subscribe(topic, qos))
        if getattr(code, "is_failure", False):
            raise BrokerError(f"{self._broker} denies this user the topic {topic}; check the broker's ACL")

    async def unsubscribe(self, topic: str) -> None:
        with contextlib.suppress(KeyError):
            del self._handlers[_filter_of(topic)]  # type: ignore[no-untyped-call]
        await self._answer(self._client.unsubscribe(topic))

    async def sync(self) -> None:
        """A round trip: what we published has reached the broker, and retained messages have reached us."""
        await self.unsubscribe("rto-service/never-subscribed")

    async def closed(self) -> NoReturn:
        """Waits until the connection is lost, then raises BrokerError, or what a handler raised."""
        await asyncio.wait([self._client.lost, self._crash], return_when=asyncio.FIRST_COMPLETED)
        self._raise_if_over()
        raise AssertionError("unreachable")

    async def during(self, work: Awaitable[T]) -> T:
        """Awaits `work`, but raises as `closed` does if the session ends first."""
        task = asyncio.ensure_future(work)
        try:
            ends: list[asyncio.Future[Any]] = [task, self._client.lost, self._crash]
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
            if not task.done():
                self._raise_if_over()
            return task.result()
        finally:
            if task.cancel():
                await asyncio.wait([task])  # its clean-up may still publish
                if not task.cancelled():
                    task.exception()  # marks it as seen

    def _raise_if_over(self) -> None:
        if self._crash.done():
            self._crash.result()
        if self._client.lost.done():
            raise BrokerError(f"lost the connection to {self._broker}")

    async def _answer(self, request: Awaitable[T]) -> T:
        try:
            async with asyncio.timeout(ANSWER_TIME):
                return await self.during(request)
        except (TimeoutError, aiomqtt.MqttError):
            raise BrokerError(f"{self._broker} has stopped answering") from None

    def _route(self, message: MQTTMessage) -> None:
        incoming = Incoming(message.topic, bytes(message.payload), bool(message.retain))
        try:
            # By filter, since a stock amqtt also delivers retained messages that nobody asked for.
            for handler in self._handlers.iter_match(incoming.topic):  # type: ignore[no-untyped-call]
                handler(incoming)
        except Exception as error:
            if not self._crash.done():
                self._crash.set_exception(error)

    async def _open(self) -> None:
        try:
            async with asyncio.timeout(ANSWER_TIME):
                await self._client.open()
        except (OSError, UnicodeError, aiomqtt.MqttError) as error:
            raise BrokerError(explain(error, self._broker)) from None
        self._client.set_option(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    async def _close(self) -> None:
        with contextlib.suppress(TimeoutError, aiomqtt.MqttError):
            async with asyncio.timeout(1.0):
                await self._client.__aexit__(None, None, None)


def _filter_of(topic: str) -> str:
    return topic.split("/", 2)[2] if topic.startswith("$share/") else topic


@contextlib.asynccontextmanager
async def connect(broker: Broker, *, will: Will | None = None, keepalive: int = 5) -> AsyncIterator[Session]:
    """One attempt. Leaving by an error sends the will; leaving normally or by cancellation does not."""
    session = Session(broker, will, keepalive)
    try:
        await session._open()
        try:
            yield session
        except asyncio.CancelledError:
            await session._close()
            raise
        await session._close()
    finally:
        session._client.abort()
