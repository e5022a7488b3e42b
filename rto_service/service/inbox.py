"""What a loop hears: each message is checked, then handed to the driver."""

import contextlib
import time
from collections.abc import Callable

from rto_service.control.events import Cause, Ignored
from rto_service.logs import Throttle
from rto_service.mqtt import BrokerError, Incoming, Session
from rto_service.protocol import BadPayloadError, Command, PlantInfo, PlantStatus, Response, decode, loop_name
from rto_service.service.driver import Driver

MAX_READINGS = 20_000  # messages a second on one topic; past that they are dropped unread
MAX_OTHERS = 200
REPEAT_TIME = 2.0  # seconds

Handler = Callable[[Incoming], None]


class Inbox:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._plant = driver.plant_topics
        self._info: PlantInfo | None = None
        self._info_fault: str | None = None
        self._answered: tuple[Command | None, Response | None, float] = (None, None, 0.0)

    async def subscribe(self, session: Session) -> None:
        """Returns once the retained `info`, if there is one, has been heard."""
        driver, own = self._driver, self._driver.publisher.topics
        driver.link.connected(driver.now())
        await session.subscribe(self._plant.info, self._limited(self._on_info, MAX_OTHERS))
        await session.subscribe(self._plant.status, self._limited(self._on_plant_status, MAX_OTHERS))
        for topic in driver.link.topics:
            await session.subscribe(
                topic, self._limited(driver.on_link_message, MAX_READINGS), qos=driver.loop.config.qos
            )
        await session.subscribe(own.estimate, driver.publisher.on_old_estimate)
        await session.sync()
        await session.unsubscribe(own.estimate)
        await session.subscribe(own.command, self._limited(self._on_command, MAX_OTHERS), qos=1)
        lost = self._info is None and not driver.loop.config.variables
        others = await self._survey(session) if lost else []
        driver.on_plant_info(self._info, self._info_fault, others)

    async def _survey(self, session: Session) -> list[str]:
        """The plants that do describe themselves, in case ours was misspelt."""
        heard: list[Incoming] = []
        with contextlib.suppress(BrokerError):  # an ACL may well deny this
            await session.subscribe(self._driver.every_info_topic, heard.append)
            await session.sync()
            await session.unsubscribe(self._driver.every_info_topic)
        return [loop_name(message.topic) for message in heard if message.payload]

    def _limited(self, handler: Handler, per_second: int) -> Handler:
        throttle = Throttle(1.0, burst=per_second)

        def limited(message: Incoming) -> None:
            if throttle.admit(None, time.monotonic()):
                handler(message)
            else:
                self._ignore(
                    Cause.FLOOD, f"{message.topic}: over the limit of {per_second:,} messages a second"
                )

        return limited

    def _on_info(self, message: Incoming) -> None:
        self._info_fault = None
        try:
            if message.payload:  # a cleared info loosens no bound
                self._info = decode(PlantInfo, message.payload)
        except BadPayloadError as error:
            self._ignore(Cause.MALFORMED, f"{message.topic}: {error}")
            self._info_fault = f"{message.topic} cannot be read: {error}"
        self._driver.on_plant_info(self._info, self._info_fault)

    def _on_plant_status(self, message: Incoming) -> None:
        if not message.payload:
            return
        try:
            self._driver.on_plant_status(decode(PlantStatus, message.payload))
        except BadPayloadError as error:
            self._ignore(Cause.MALFORMED, f"{message.topic}: {error}")

    def _on_command(self, message: Incoming) -> None:
        if not message.payload:
            return
        if message.retained:
            self._ignore(
                Cause.RETAINED, f"{message.topic}: a retained command is old, and is not carried out"
            )
            return
        try:
            command = decode(Command, message.payload)
        except BadPayloadError as error:
            self._ignore(Cause.MALFORMED, f"{message.topic}: {error}")
            self._driver.publisher.respond(Response(id=error.id or "", ok=False, error=str(error)))
            return
        # QoS 1 may deliver a command twice, but a panel's button may send one id for ever: so only the
        # very same command, with no other between and within moments, is a repeat.
        now = time.monotonic()
        last, response, until = self._answered
        if response is None or command != last or now > until:
            response = self._driver.on_command(command)
            self._answered = (command, response, now + REPEAT_TIME)
        self._driver.publisher.respond(response)

    def _ignore(self, cause: Cause, why: str) -> None:
        self._driver.recorder.ignored(Ignored(cause, why), self._driver.now())
