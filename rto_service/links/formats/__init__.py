"""Bytes to named samples, and setpoints to bytes."""

from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

from rto_service.loop.moves import Cause, Ignored, Move
from rto_service.problem.variables import Point


class Quality(Enum):
    GOOD = auto()
    RETAINED = auto()  # a number of unknown age
    BAD = auto()
    ABSENT = auto()  # the message says nothing of the tag; many senders leave out what has not changed


class Sample(NamedTuple):
    name: str  # of a measurement, or of the variable that it reads back
    value: float | None
    quality: Quality
    time: Any = None  # the sender's timestamp
    why: str = ""  # there is no value


class Answer(NamedTuple):
    """The named values of one reply."""

    id: str
    outputs: Point
    value: float | None = None
    x: Point | None = None
    fault: tuple[Cause, str] | None = None
    readable: bool = True  # False: only its id could be read for sure


Input = Sample | Answer | Ignored


class Format(Protocol):
    topics: list[str]  # to subscribe to

    def decode(self, topic: str, payload: bytes, retained: bool) -> list[Input]: ...

    def encode(self, move: Move, wall_time: float) -> list[tuple[str, bytes]]:
        """The topics and payloads that make the move."""
