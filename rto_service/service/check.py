"""Listens to a config's topics, and says what they carry. It publishes nothing."""

import asyncio
from collections.abc import Iterator
from typing import NamedTuple

from rto_service.config.broker import Broker
from rto_service.config.file import Config
from rto_service.config.loop import LoopConfig
from rto_service.errors import UsageError
from rto_service.links import make_link
from rto_service.loop.loop import Loop
from rto_service.loop.observations import Checkpoint
from rto_service.loop.spec import Spec, merge
from rto_service.mqtt import Incoming, connect
from rto_service.mqtt.requirements import unmet_requirement
from rto_service.problem.definition import Observation
from rto_service.problem.variables import Point
from rto_service.protocol import BadPayloadError, LoopTopics, PlantInfo, decode
from rto_service.tasks import first_of

SHOWN = 120  # characters of a payload


class Finding(NamedTuple):
    ok: bool
    text: str


class LoopCheck:
    def __init__(self, name: str, config: LoopConfig, prefix: str) -> None:
        self._name = name
        self._config = config
        self._plant = config.plant_topics(prefix)
        self._link, self._format = make_link(Loop(config, prefix, Checkpoint(), iter(())), self._plant)
        self._heard: dict[str, Incoming] = {}
        self.needed = self._format.topics
        self.topics = {
            self._plant.info,
            self._plant.status,
            *(each.tag.topic for each in self._link.signals.every.values()),
        }

    def hear(self, message: Incoming) -> None:
        self._heard[message.topic] = message
        if message.topic in self._format.topics:
            self._link.receive(self._format.decode(message.topic, message.payload, message.retained), 0.0)

    def findings(self) -> list[Finding]:
        found = [self._info(), *self._tags()]
        if self._plant.status in self._heard:
            found.append(Finding(True, self._carries(self._plant.status)))
        return [Finding(ok, f"{self._name}: {text}") for ok, text in found]

    def _info(self) -> Finding:
        message = self._heard.get(self._plant.info)
        try:
            info = decode(PlantInfo, message.payload) if message and message.payload else None
            spec = merge(self._config, info, {}, [])
        except (BadPayloadError, UsageError) as error:
            return Finding(False, f"{self._carries(self._plant.info)}, so {error}")
        ranges = ", ".join(f"{name} {each.low:g} to {each.high:g}" for name, each in spec.variables.items())
        return Finding(True, f"{self._carries(self._plant.info)}; the loop would {spec.goal} over {ranges}")

    def _tags(self) -> Iterator[Finding]:
        values, signals = {}, self._link.signals.every
        for name, signal in signals.items():
            carries = self._carries(signal.tag.topic)
            if signal.value is not None:
                values[name] = signal.value
                yield Finding(True, f"{name} = {signal.value:g} ({carries})")
            else:
                old = "" if signal.retained is None else f"; it parses to {signal.retained:g}"
                yield Finding(False, f"{name} has no reading: {signal.trouble}{old} ({carries})")
        if signals and len(values) == len(signals):
            yield from _formulas(merge(self._config, None, {}, []), values)

    def _carries(self, topic: str) -> str:
        if (message := self._heard.get(topic)) is None:
            return f"{topic} is silent"
        text = message.payload.decode(errors="replace")
        text = text[:SHOWN] + "..." * (len(text) > SHOWN)
        return f"{topic} carries{' the retained' * message.retained} {text or 'an empty message'}"


def _formulas(spec: Spec, values: Point) -> Iterator[Finding]:
    x = {name: values.get(name, each.home) for name, each in spec.variables.items()}
    if spec.objective is None or not values.keys() >= {*spec.measured, *spec.conditions}:
        return  # they need a reply
    try:
        seen = spec.evaluate(Observation(x, values, {}, 0.0))
    except ValueError as error:
        yield Finding(False, str(error))
        return
    yield Finding(True, f"objective = {seen.value:g}")
    yield from (Finding(True, f"limit {name} = {seen.outputs[name]:g}") for name in spec.limits)


async def check_connection(config: Config, broker: Broker, stop: asyncio.Event) -> list[Finding]:
    """Listens until all is well, or until `stop` is set."""
    loops = [LoopCheck(name, loop, config.topics.plant_prefix) for name, loop in config.loops.items()]

    spare_topic = LoopTopics.of(next(iter(config.loops)), config.topics.rto_prefix).response
    faults = [why] if (why := await unmet_requirement(broker, spare_topic)) else []

    def hear(message: Incoming) -> None:
        for loop in loops:
            if message.topic in loop.topics:
                loop.hear(message)

    def findings() -> list[Finding]:
        of_broker = [Finding(False, why) for why in dict.fromkeys(faults)]
        return of_broker + [finding for loop in loops for finding in loop.findings()]

    async def until_all_is_well() -> None:
        while not all(each.ok for loop in loops for each in loop.findings()):  # noqa: ASYNC110
            await asyncio.sleep(0.1)

    async with connect(broker) as session:
        session.on_renamed = faults.append
        needed = {topic for loop in loops for topic in loop.needed}
        for topic in {topic for loop in loops for topic in loop.topics}:
            if not await session.subscribe_if_allowed(topic, hear) and topic in needed:
                faults.append(f"{broker} denies this user the topic {topic}; check the broker's ACL")
        await session.sync()
        await first_of(until_all_is_well(), stop.wait(), session.closed())
    return findings()
