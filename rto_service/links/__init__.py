"""How a move reaches a plant and an observation returns. Named samples and time come in; there is no I/O."""

from collections.abc import Collection, Sequence
from typing import Protocol

from rto_service.links.formats import Format, Formats, Input
from rto_service.links.formats.plain import PlainFormat
from rto_service.links.formats.query import QueryFormat
from rto_service.links.query import QueryLink
from rto_service.links.signals import Signals
from rto_service.links.tags import TagsLink
from rto_service.loop.loop import Loop
from rto_service.loop.moves import Cause, Event, Failed, Move, Situation
from rto_service.protocol import PlantTopics


class Link(Protocol):
    """It reads the loop's position and open moves, and keeps no copy of them."""

    silence: Cause  # what a plant that has gone looks like
    signals: Signals

    def connected(self, now: float) -> None:
        """A new connection: what was heard before it may be out of date."""

    def situation(self, now: float) -> Situation: ...

    def begin(self, move: Move) -> None: ...

    def refreshed(self, names: Collection[str]) -> None:
        """These variables' setpoints have been written again."""

    def expect_no_echo(self, names: Collection[str], now: float) -> None:
        """The answer to `Unechoed`, if the broker does not refuse these setpoints."""

    def abandon(self, move: Move, why: str) -> Failed: ...

    def cut_short(self) -> list[Event]:
        """The service is stopping: ends the moves that are not worth waiting for."""

    def receive(self, inputs: Sequence[Input], now: float) -> list[Event]: ...

    def poll(self, now: float) -> list[Event]:
        """What the passing of time has brought."""

    def next_poll(self, now: float) -> float: ...


def make_link(loop: Loop, topics: PlantTopics) -> tuple[Link, Format]:
    config = loop.config
    if config.link == "tags":
        return TagsLink(loop), PlainFormat(config)
    queries = QueryFormat(topics, config.timeout, needs_value=config.objective is None)
    return QueryLink(loop, topics), Formats(queries, PlainFormat(config)) if config.tags else queries
