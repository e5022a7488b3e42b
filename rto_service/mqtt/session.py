"""One connection to a broker, from connect to disconnect, and the loop that reconnects."""

import asyncio
import contextlib
import math
import random
import secrets
import socket
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, NamedTuple, NoReturn, TypeVar

import aiomqtt
from paho.mqtt.client import MQTTMessage, WebsocketConnectionError
from paho.mqtt.matcher import MQTTMatcher

from rto_service.config.broker import Broker
from rto_service.errors import RunError
from rto_service.mqtt.client import Client

ANSWER_TIME = 8.0  # seconds for the broker to finish a handshake or answer a request
SHORTEST_WAIT = 0.1  # seconds between attempts to connect
LONGEST_WAIT = 5.0
BAD_LOGIN = (134, 135)  # "bad user name or password"; "not authorized", which Mosquitto sends for both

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

    def __init__(self, broker: Broker, will: Will | None, keepalive: int, version_5: bool = False) -> None:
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
            protocol=aiomqtt.ProtocolVersion.V5 if version_5 else aiomqtt.ProtocolVersion.V311,
            timeout=math.inf,  # its own timeouts lose cancellations on Python 3.11, and miss handshakes
        )
        self._client.deliver = self._route

    def publish(self, topic: str, payload: bytes, *, qos: int = 0, retain: bool = False) -> None:
        """Never waits or raises: `closed` is what reports a dead connection."""
        self._client.publish_now(topic, payload, qos, retain)

    def publish_and_confirm(self, topic: str, payload: bytes) -> "asyncio.Future[bool]":
        """Whether the broker accepts it. Only with MQTT 5 does a broker ever say no."""
        return self._client.publish_and_confirm(topic, payload)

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

    async def sync(self, timeout: float | None = None) -> None:
        """A round trip: what we published has reached the broker, and retained messages have reached us."""
        await self._answer(self._client.unsubscribe("rto-service/never-subscribed"), timeout)

    async def closed(self) -> NoReturn:
        """Waits until the connection is lost, then raises BrokerError, or what a handler raised."""
        await self.during(asyncio.Event().wait())
        raise AssertionError("unreachable")

    async def during(self, work: Awaitable[T]) -> T:
        """Awaits `work`, but raises as `closed` does if the session ends first."""
        task = asyncio.ensure_future(work)
        try:
            ends: list[asyncio.Future[Any]] = [task, self._client.lost, self._crash]
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
            if task.done():
                return task.result()
            if self._crash.done():
                self._crash.result()
            raise BrokerError(f"lost the connection to {self._broker}")
        finally:
            if task.cancel():
                await asyncio.wait([task])  # its clean-up may still publish
                if not task.cancelled():
                    task.exception()  # marks it as seen

    async def _answer(self, request: Awaitable[T], timeout: float | None = None) -> T:
        try:
            async with asyncio.timeout(timeout or ANSWER_TIME):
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
            raise BrokerError(_diagnose(error, self._broker)) from None
        self._client.set_option(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    async def _close(self) -> None:
        with contextlib.suppress(TimeoutError, aiomqtt.MqttError):
            async with asyncio.timeout(1.0):
                await self._client.__aexit__(None, None, None)


def _diagnose(error: Exception, broker: Broker) -> str:
    """Why a connection failed, and what to do."""
    match error:
        case aiomqtt.MqttCodeError(rc=code) if code in BAD_LOGIN:
            if broker.username is None:
                return f"{broker} is not open to anonymous users; set a user name and password"
            return f"{broker} refused the login of {broker.username!r}: wrong user name or password"
        case ssl.SSLCertVerificationError():
            return (
                f"the certificate of {broker} is not trusted ({error.verify_message}); "
                "ca_file must hold the CA that signed it, and the URL the host name that it was issued for"
            )
        case ConnectionRefusedError():
            return f"no broker at {broker} (connection refused); is it running? `rto broker` starts one"
        case socket.gaierror() | UnicodeError():
            return f"cannot find the broker's host {broker.host!r}"
        case TimeoutError():
            return f"no answer from the broker at {broker}; check the address, the scheme and any firewall"
        case WebsocketConnectionError():
            return f"{broker} does not speak MQTT over websockets; check the port and the path"
        case ssl.SSLError() | ConnectionResetError() | ConnectionAbortedError() if broker.tls:
            return f"the TLS handshake with {broker} failed ({error}); is this its TLS port?"
        case OSError():
            return f"cannot reach the broker at {broker}: {error.strerror or error}"
    hint = (
        "does it want a client certificate (cert_file)?" if broker.tls else "does it want TLS or websockets?"
    )
    return f"{broker} closed the connection at once; {hint}"


def _filter_of(topic: str) -> str:
    return topic.split("/", 2)[2] if topic.startswith("$share/") else topic


@contextlib.asynccontextmanager
async def connect(
    broker: Broker, *, will: Will | None = None, keepalive: int = 5, version_5: bool = False
) -> AsyncIterator[Session]:
    """One attempt. Leaving by an error sends the will; leaving normally or by cancellation does not."""
    session = Session(broker, will, keepalive, version_5)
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
