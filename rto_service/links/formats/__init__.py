"""Bytes to named samples, and setpoints to bytes."""

from collections.abc import Collection
from enum import Enum, auto
from typing import NamedTuple, Protocol

from rto_service.loop.moves import Cause, Ignored, Move
from rto_service.problem.variables import Point


class Quality(Enum):
    GOOD = auto()
    RETAINED = auto()  # a number of unknown age
    BAD = auto()
    ABSENT = auto()  # the message says nothing of the tag; many senders leave out what has not changed


class Sample(NamedTuple):
    name: str  # of a measurement or a condition, or of the variable that it reads back
    value: float | None  # as on the wire, before `scale` and `offset`
    quality: Quality
    time: float | str | None = None  # the sender's timestamp; a date is in seconds since 1970
    why: str = ""  # there is no value; or, with one, what the user should be warned of
    unit: str = ""
    newest: bool = True  # of this tag's samples in its message


class Answer(NamedTuple):
    """The named values of one reply."""

    id: str
    outputs: Point
    value: float | None = None
    x: Point | None = None
    fault: tuple[Cause, str] | None = None
    readable: bool = True  # False: only its id could be read for sure


class Echo(NamedTuple):
    """The broker has sent our own setpoints of these variables back to us, so it has taken them."""

    names: Collection[str]


Input = Sample | Answer | Echo | Ignored
Write = tuple[str, bytes]  # a topic and a payload


class Format(Protocol):
    topics: list[str]  # to subscribe to
    optional_topics: list[str]  # likewise, if the broker allows it

    def decode(self, topic: str, payload: bytes, retained: bool) -> list[Input]: ...

    def encode(self, move: Move, wall_time: float) -> list[Write]:
        """The messages that write the move's setpoints, in the order of `move.x`."""


class Formats:
    """Several formats as one. Each reads its own topics, and writes its own variables."""

    def __init__(self, *formats: Format) -> None:
        self._formats = formats
        self.topics = list(dict.fromkeys(topic for each in formats for topic in each.topics))
        self.optional_topics = [
            topic for each in formats for topic in each.optional_topics if topic not in self.topics
        ]

    def decode(self, topic: str, payload: bytes, retained: bool) -> list[Input]:
        return [found for each in self._formats for found in each.decode(topic, payload, retained)]

    def encode(self, move: Move, wall_time: float) -> list[Write]:
        return [write for each in self._formats for write in each.encode(move, wall_time)]
