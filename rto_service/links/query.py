"""The link to a plant that answers queries."""

import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence

from rto_service.links.formats import Answer, Input
from rto_service.links.signal import Signal
from rto_service.loop.moves import Cause, Event, Failed, Ignored, Located, Measured, Move
from rto_service.problem.definition import Observation
from rto_service.protocol import PlantTopics

REMEMBERED = 1000  # queries, to tell a repeated or late reply from an unknown one
NOWHERE = Located({})


class QueryLink:
    silence = Cause.TIMEOUT

    def __init__(self, plant: PlantTopics, timeout: float, open_moves: Mapping[str, Move]) -> None:
        self.signals: dict[str, Signal] = {}
        self._plant = plant
        self._timeout = timeout
        self._open = open_moves
        self._ended: OrderedDict[str, Cause] = OrderedDict()  # with what a further reply would be

    def connected(self, now: float) -> None:
        pass

    def locate(self, now: float) -> Located:
        return NOWHERE

    def begin(self, move: Move) -> None:
        pass

    def abandon(self, move: Move, why: str) -> Failed:
        return Failed(self._end(move, Cause.LATE), Cause.ABANDONED, why)

    def cut_short(self) -> list[Event]:
        return []  # only its reply says that a query has arrived

    def receive(self, inputs: Sequence[Input], now: float) -> list[Event]:
        return [self._match(each, now) for each in inputs if isinstance(each, Answer)]

    def poll(self, now: float) -> list[Event]:
        """A query is open until this ends it, so a reply that waited for a busy service still counts."""
        why = (
            f"no reply on {self._plant.reply} for {self._timeout:g} s; is the plant running, "
            f"and does the broker's ACL let this user read that topic and write {self._plant.query}?"
        )
        overdue = [move for move in self._open.values() if move.sent + self._timeout <= now]
        return [Failed(self._end(move, Cause.LATE), Cause.TIMEOUT, why) for move in overdue]

    def next_poll(self, now: float) -> float:
        return next((move.sent + self._timeout for move in self._open.values()), math.inf)

    def _match(self, answer: Answer, now: float) -> Event:
        if (move := self._open.get(answer.id)) is None:
            if answer.fault and not answer.readable:
                return Ignored(*answer.fault)
            cause = self._ended.get(answer.id, Cause.UNKNOWN)
            return Ignored(cause, f"{self._plant.reply}: {cause} reply {answer.id!r}")
        self._end(move, Cause.REPEATED)
        if answer.fault:
            return Failed(move, *answer.fault, answer.outputs)
        x = {name: answer.x.get(name, value) for name, value in move.x.items()} if answer.x else move.x
        return Measured(move, Observation(x, answer.outputs, {}, now, answer.value))

    def _end(self, move: Move, further_replies: Cause) -> Move:
        self._ended[move.id] = further_replies
        if len(self._ended) > REMEMBERED:
            self._ended.popitem(last=False)
        return move
