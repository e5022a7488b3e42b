"""What a loop hears: each message is checked, given to the loop or its link, and ends in a step."""

import contextlib
import time
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

from rto_service.errors import UsageError
from rto_service.logs import Throttle
from rto_service.loop.moves import Cause, Ignored
from rto_service.mqtt import BrokerError, Incoming, Session
from rto_service.protocol import (
    BadPayloadError,
    Command,
    PlantInfo,
    PlantStatus,
    PlantTopics,
    Response,
    State,
    decode,
    loop_name,
)

if TYPE_CHECKING:
    from rto_service.service.driver import Driver

MAX_READINGS = 20_000  # messages a second on one topic; past that they are dropped unread
MAX_OTHERS = 200
REPEAT_TIME = 2.0  # seconds

Handler = Callable[[Incoming], None]


class Inbox:
    def __init__(self, driver: "Driver", plant_prefix: str) -> None:
        self._driver, self._loop = driver, driver.loop
        self._plant = driver.loop.config.plant_topics(plant_prefix)
        self._every_info = PlantTopics.of("+", plant_prefix).info
        self._has_info = False
        self._info_fault: str | None = None
        self._plant_state: str | None = None
        self._answered: tuple[Command | None, Response | None, float] = (None, None, 0.0)

    async def subscribe(self, session: Session) -> None:
        """Returns once the retained `info`, if there is one, has been heard."""
        driver, own = self._driver, self._driver.publisher.topics
        driver.link.connected(driver.now())
        await session.subscribe(self._plant.info, self._limited(self._on_info, MAX_OTHERS))
        await session.subscribe(self._plant.status, self._limited(self._on_plant_status, MAX_OTHERS))
        for topic in driver.format.topics:
            await session.subscribe(
                topic, self._limited(self._on_data, MAX_READINGS), qos=self._loop.config.qos
            )
        for topic in driver.format.optional_topics:
            with contextlib.suppress(BrokerError):
                await session.subscribe(topic, self._limited(self._on_data, MAX_READINGS))
        await session.subscribe(own.estimate, driver.publisher.on_old_estimate)
        await session.sync()
        await session.unsubscribe(own.estimate)
        await session.subscribe(own.command, self._limited(self._on_command, MAX_OTHERS), qos=1)
        lost = not self._has_info and not self._loop.config.variables
        self._take_info(None, await self._other_plants(session) if lost else ())

    async def _other_plants(self, session: Session) -> list[str]:
        """The plants that do describe themselves, in case ours was misspelt."""
        heard: list[Incoming] = []
        with contextlib.suppress(BrokerError):  # an ACL may well deny this
            await session.subscribe(self._every_info, heard.append)
            await session.sync()
            await session.unsubscribe(self._every_info)
        return [loop_name(message.topic) for message in heard if message.payload]

    def _limited(self, handler: Handler, per_second: int) -> Handler:
        throttle = Throttle(1.0, burst=per_second)

        def limited(message: Incoming) -> None:
            if throttle.admit(None, time.monotonic()):
                handler(message)
            else:
                self._ignore(Cause.FLOOD, message, f"over the limit of {per_second:,} messages a second")

        return limited

    def _on_data(self, message: Incoming) -> None:
        driver = self._driver
        if not self._loop.stopped:
            inputs = driver.format.decode(message.topic, message.payload, message.retained)
            ignored = [each for each in inputs if isinstance(each, Ignored)]
            driver.step([*ignored, *driver.link.receive(inputs, driver.now())])

    def _on_info(self, message: Incoming) -> None:
        info, self._info_fault = None, None
        try:
            if message.payload:  # a cleared info loosens no bound
                info, self._has_info = decode(PlantInfo, message.payload), True
        except BadPayloadError as error:
            self._ignore(Cause.MALFORMED, message, error)
            self._info_fault = f"{message.topic} cannot be read: {error}"
        self._take_info(info)

    def _take_info(self, info: PlantInfo | None, others: Collection[str] = ()) -> None:
        self._driver.recorder.dropped(self._loop.take_info(info, others))
        if self._info_fault and not self._has_info:  # it may hold bounds tighter than ours
            self._loop.interlock("spec", self._info_fault, State.WAITING)
        self._driver.step()

    def _on_plant_status(self, message: Incoming) -> None:
        if not message.payload:
            return
        try:
            state = decode(PlantStatus, message.payload).state
        except BadPayloadError as error:
            self._ignore(Cause.MALFORMED, message, error)
            return
        retries, why = self._loop.retries, f"the plant is {state}, says {message.topic}"
        if state != "online" and retries.fault != why:
            retries.hold(self._driver.link.silence, why)  # the retries go on, since that word may be stale
            self._driver.abandon_moves(why)
        elif state == "online" and retries.blind and self._plant_state != "online":
            self._driver.abandon_moves("the plant came online")
            retries.retry_now()
        self._plant_state = state
        self._driver.step()

    def _on_command(self, message: Incoming) -> None:
        if message.payload and message.retained:
            self._ignore(Cause.RETAINED, message, "a retained command is old, and is not carried out")
        elif message.payload:
            try:
                response = self._obey(decode(Command, message.payload))
            except BadPayloadError as error:
                self._ignore(Cause.MALFORMED, message, error)
                response = Response(id=error.id or "", ok=False, error=str(error))
            self._driver.publish([(self._driver.publisher.topics.response, response.encode(), False)])

    def _obey(self, command: Command) -> Response:
        # QoS 1 may deliver a command twice, but a panel's button may send one id for ever: so only the
        # very same command, with no other between and within moments, is a repeat.
        driver, now = self._driver, self._driver.now()
        last, response, until = self._answered
        if response and command == last and now <= until:
            return response
        try:
            self._loop.obey(command)
            response = Response(id=command.id, ok=True)
        except UsageError as error:
            response = Response(id=command.id, ok=False, error=str(error))
        self._answered = (command, response, now + REPEAT_TIME)
        driver.recorder.command(command, response, now)
        driver.publisher.estimate_is_stale = True
        driver.step()
        return response

    def _ignore(self, cause: Cause, message: Incoming, why: object) -> None:
        self._driver.recorder.ignored(Ignored(cause, f"{message.topic}: {why}"), self._driver.now())
