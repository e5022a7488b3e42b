"""How a point reaches a plant and a reading returns. Messages and time come in; there is no I/O."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from rto_service.control.events import Event, Move, Point
from rto_service.control.guard import Guard


class Whereabouts(NamedTuple):
    readbacks: Mapping[str, tuple[float, float]]  # each with its tolerance
    awaited: str | None = None  # why no move may be made yet


class Link(Protocol):
    topics: list[str]  # to subscribe to

    def connected(self, now: float) -> None:
        """A new connection: what was heard before it may be out of date."""

    def locate(self, guard: Guard, now: float) -> Whereabouts:
        """Where the plant says that it is, between moves."""

    def begin(self, move: Move, now: float, wall_time: float) -> list[tuple[str, bytes]]:
        """The topics and payloads that make the move."""

    def abandon(self, id: str) -> Point | None:
        """Stops waiting for a move. Gives where it has left the plant, if that is known."""

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> list[Event]: ...

    def poll(self, now: float) -> list[Event]:
        """What the passing of time has brought."""

    def next_poll(self, now: float) -> float: ...
