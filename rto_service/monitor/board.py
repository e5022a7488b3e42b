"""Every loop on a broker, as its messages describe it. No I/O."""

from collections.abc import Iterator

from rto_service.monitor.loop import UNKNOWN, Condition, Loop
from rto_service.problem.variables import MAX_LIMITS, MAX_VARIABLES
from rto_service.protocol import (
    BadPayloadError,
    ColonyMessage,
    EstimateMessage,
    LoopInfo,
    Message,
    SamplesMessage,
    Status,
    Truth,
    decode,
    loop_name,
)

MAX_LOOPS = 1000
KINDS: dict[str, type[Message]] = {
    "info": LoopInfo,
    "status": Status,
    "estimate": EstimateMessage,
    "colony": ColonyMessage,
    "samples": SamplesMessage,
}


class Board:
    def __init__(self) -> None:
        self.loops: dict[str, Loop] = {}
        self.broker = ""
        self.fault: str | None = "connecting to the broker"
        self.ignored = 0
        self.last_ignored = ""
        self._followers: dict[str, set[str]] = {}  # the loops that name each truth topic
        self._truths: dict[str, Truth | None] = {}

    def __iter__(self) -> Iterator[Loop]:
        return (self.loops[name] for name in sorted(self.loops))

    @property
    def truth_topics(self) -> set[str]:
        return set(self._followers)

    def condition(self, loop: Loop, now: float) -> Condition:
        return Condition(UNKNOWN, "no connection to the broker") if self.fault else loop.condition(now)

    def lose_broker(self, why: str, now: float) -> None:
        self.fault = why
        for loop in self.loops.values():
            loop.lose_sight(now)

    def receive(self, topic: str, payload: bytes, now: float, retained: bool = False) -> None:
        """Takes any payload from one of a loop's topics."""
        name, leaf = loop_name(topic), topic.rpartition("/")[2]
        if not payload:
            self._clear(name, leaf, now)
            return
        try:
            message = _within_limits(decode(KINDS[leaf], payload))
        except BadPayloadError as error:
            self._ignore(topic, str(error))
            return
        if name not in self.loops and len(self.loops) >= MAX_LOOPS:
            self._ignore(topic, f"more than {MAX_LOOPS:,} loops")
            return
        loop = self.loops[name] = self.loops.get(name) or Loop(name)
        self._apply(loop, message, now, retained)

    def receive_truth(self, topic: str, payload: bytes, now: float) -> None:
        if topic not in self._followers:
            return
        try:
            truth = self._truths[topic] = decode(Truth, payload) if payload else None
        except BadPayloadError as error:
            self._ignore(topic, str(error))
            return
        for name in self._followers[topic]:
            self.loops[name].take_truth(truth, now)

    def _apply(self, loop: Loop, message: Message, now: float, retained: bool) -> None:
        match message:
            case Status():
                loop.take_status(message, now, retained)
                return
            case LoopInfo():
                self._describe(loop, message, now)
            case EstimateMessage():
                loop.take_estimate(message, now)
            case ColonyMessage():
                loop.colony = message
            case SamplesMessage() if not retained:
                loop.take_samples(message, now)
        loop.version += 1

    def _describe(self, loop: Loop, info: LoopInfo | None, now: float) -> None:
        old, new = loop.info and loop.info.truth_topic, info and info.truth_topic
        loop.info = info
        if old == new:
            return
        if old:
            self._followers[old].remove(loop.name)
            if not self._followers[old]:
                del self._followers[old]
                self._truths.pop(old, None)
        if new:
            self._followers.setdefault(new, set()).add(loop.name)
        loop.take_truth(self._truths.get(new or ""), now)

    def _clear(self, name: str, leaf: str, now: float) -> None:
        if (loop := self.loops.get(name)) is None:
            return
        if leaf == "info":
            self._describe(loop, None, now)
        elif leaf == "estimate":
            loop.take_estimate(None, now)
        elif leaf == "status":
            loop.status = None
        elif leaf == "colony":
            loop.colony = None
        loop.version += 1
        if not (loop.info or loop.status or loop.estimate):
            del self.loops[name]

    def _ignore(self, topic: str, why: str) -> None:
        self.ignored += 1
        self.last_ignored = f"{topic[:200]}: {why}"


def _within_limits(message: Message) -> Message:
    if isinstance(message, LoopInfo | EstimateMessage):
        variables = message.variables if isinstance(message, LoopInfo) else message.x
        if len(variables) > MAX_VARIABLES:
            raise BadPayloadError(f"more than {MAX_VARIABLES} variables")
    if isinstance(message, LoopInfo) and len(message.limits) > MAX_LIMITS:
        raise BadPayloadError(f"more than {MAX_LIMITS} limits")
    return message
