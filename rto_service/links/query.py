"""The link to a plant that answers queries."""

import math
from collections import OrderedDict
from typing import Any

from rto_service.control.events import Cause, Event, Failed, Ignored, Measured, Move, Outcome, Point
from rto_service.control.guard import Guard
from rto_service.links import Whereabouts
from rto_service.problem.variables import MAX_MAGNITUDE
from rto_service.protocol import MAX_TEXT, BadPayloadError, PlantTopics, Query, Reply, decode, parse_json, utc

REMEMBERED = 1000  # ended queries, to tell a repeated or late reply from an unknown one
MAX_OUTPUTS = 1000
NOWHERE = Whereabouts({})


class QueryLink:
    def __init__(self, topics: PlantTopics, timeout: float) -> None:
        self.topics = [topics.reply]
        self._plant = topics
        self._timeout = timeout
        self._open: dict[str, tuple[Point, float]] = {}  # in the order of their deadlines
        self._ended: OrderedDict[str, Cause] = OrderedDict()

    def connected(self, now: float) -> None:
        pass

    def locate(self, guard: Guard, now: float) -> Whereabouts:
        return NOWHERE

    def begin(self, move: Move, now: float, wall_time: float) -> list[tuple[str, bytes]]:
        self._open[move.id] = (move.x, now + self._timeout)
        return [
            (self._plant.query, Query(id=move.id, x=move.x, expires=utc(wall_time + self._timeout)).encode())
        ]

    def abandon(self, id: str) -> None:
        self._end(id, Cause.LATE)

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> list[Event]:
        """A query is open until `poll` ends it, so a reply that waited for a busy service still counts."""
        if not payload:
            return [Ignored(Cause.MALFORMED, f"{topic}: an empty reply")]
        if retained:
            return [Ignored(Cause.RETAINED, f"{topic}: a retained reply is of unknown age")]
        try:
            reply = decode(Reply, payload)
        except BadPayloadError as error:
            if error.id is None or error.id not in self._open:
                return [Ignored(Cause.MALFORMED, f"{topic}: {error}")]
            self._end(error.id, Cause.REPEATED)
            outputs = _finite(parse_json(payload).get("outputs"))
            return [Failed(error.id, Cause.MALFORMED, f"a malformed reply on {topic}: {error}", outputs)]
        if reply.id not in self._open:
            cause = self._ended.get(reply.id, Cause.UNKNOWN)
            return [Ignored(cause, f"{topic}: {cause} reply {reply.id!r}")]
        return [_outcome(reply, self._end(reply.id, Cause.REPEATED))]

    def poll(self, now: float) -> list[Event]:
        failures: list[Event] = []
        while self.next_poll(now) <= now:
            id = next(iter(self._open))
            self._end(id, Cause.LATE)
            why = (
                f"no reply on {self._plant.reply} for {self._timeout:g} s; is the plant running, "
                f"and does the broker's ACL let this user read that topic and write {self._plant.query}?"
            )
            failures.append(Failed(id, Cause.TIMEOUT, why))
        return failures

    def next_poll(self, now: float) -> float:
        return next(iter(self._open.values()))[1] if self._open else math.inf

    def _end(self, id: str, further_replies: Cause) -> Point:
        self._ended[id] = further_replies
        if len(self._ended) > REMEMBERED:
            self._ended.popitem(last=False)
        return self._open.pop(id)[0]


def _outcome(reply: Reply, sent: Point) -> Outcome:
    if len(reply.outputs or ()) > MAX_OUTPUTS:
        return Failed(reply.id, Cause.MALFORMED, f"the reply has more than {MAX_OUTPUTS} outputs")
    outputs = _finite(reply.outputs)
    if reply.error or (reply.value is None and reply.error is not None):
        return Failed(reply.id, Cause.ERROR, f"the plant answered: {str(reply.error)[:MAX_TEXT]}", outputs)
    if reply.value is None:
        return Failed(
            reply.id, Cause.MALFORMED, "the plant replied with neither a value nor an error", outputs
        )
    if not _is_finite(reply.value):
        return Failed(reply.id, Cause.NON_FINITE, f"the reply has a non-finite value, {reply.value}", outputs)
    applied = {name: reply.x.get(name, value) for name, value in sent.items()} if reply.x else sent
    return Measured(reply.id, reply.value, outputs, None if applied == sent else applied)


def _finite(outputs: Any) -> Point:
    if not isinstance(outputs, dict) or len(outputs) > MAX_OUTPUTS:
        return {}
    return {name: float(output) for name, output in outputs.items() if _is_finite(output)}


def _is_finite(number: Any) -> bool:
    return type(number) in (float, int) and abs(number) <= MAX_MAGNITUDE
