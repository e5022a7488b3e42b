"""Bare numbers and JSON: a number out of whatever a plant publishes, and a setpoint into what it expects."""

import re
import reprlib
from functools import cached_property
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError

from rto_service.config.loop import LoopConfig, VariableConfig
from rto_service.config.tags import PLACEHOLDER, Tag
from rto_service.links.formats import Input, Quality, Sample
from rto_service.loop.moves import Move
from rto_service.problem.variables import MAX_MAGNITUDE, exact
from rto_service.protocol import BadPayloadError, parse_json

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
LONGEST_NUMBER = 400  # characters


class PlainFormat:
    def __init__(self, config: LoopConfig) -> None:
        self._variables = config.variables
        self._tags: dict[str, dict[str, Tag]] = {}
        for name, tag in {**config.measurements, **config.readbacks}.items():
            self._tags.setdefault(tag.topic, {})[name] = tag
        self.topics = list(self._tags)

    def decode(self, topic: str, payload: bytes, retained: bool) -> list[Input]:
        message = Payload(payload)
        return [read_sample(name, tag, message, retained) for name, tag in self._tags[topic].items()]

    def encode(self, move: Move, wall_time: float) -> list[tuple[str, bytes]]:
        return [(each.topic or "", _setpoint(each, move.x[name])) for name, each in self._variables.items()]


class NoReadingError(ValueError):
    """The message says that the tag has no good value."""


class Payload:
    """One message, parsed at most once however many tags share its topic."""

    def __init__(self, raw: bytes) -> None:
        self.raw = raw

    @cached_property
    def _parsed(self) -> Any:
        try:
            return parse_json(self.raw)
        except BadPayloadError as error:
            return error

    def search(self, path: str) -> Any:
        if isinstance(self._parsed, BadPayloadError):
            raise NoReadingError(str(self._parsed))
        try:
            return jmespath.search(path, self._parsed)
        except (JMESPathError, ArithmeticError, TypeError, ValueError, RecursionError) as error:
            raise NoReadingError(f"`{path}` fails on this message: {str(error)[:200]}") from None


def read_sample(name: str, tag: Tag, payload: Payload, retained: bool) -> Sample:
    try:
        if not payload.raw:
            raise NoReadingError("the message is empty")
        found = payload.search(tag.path) if tag.path else _bare(payload.raw)
        if found is None:
            return Sample(name, None, Quality.ABSENT, why=f"`{tag.path}` finds nothing in the message")
        if tag.good and (quality := payload.search(tag.good)) is not True:
            raise NoReadingError(f"bad quality: `{tag.good}` gives {reprlib.repr(quality)}, not true")
        value, time = _number(found, tag), payload.search(tag.timestamp) if tag.timestamp else None
    except NoReadingError as error:
        return Sample(name, None, Quality.BAD, why=str(error))
    return Sample(name, value, Quality.RETAINED if retained else Quality.GOOD, time)


def _number(found: Any, tag: Tag) -> float:
    if isinstance(found, str):
        found = _number_in(found, tag.decimal)
    if type(found) not in (int, float):
        hint = "; add `| [0]` to the path, or an index" if isinstance(found, list) else ""
        raise NoReadingError(f"{reprlib.repr(found)} is not a number{hint}")
    if not abs(found) <= MAX_MAGNITUDE:
        raise NoReadingError("the value is not finite")
    return float(found)


def _bare(raw: bytes) -> str:
    if raw.lstrip()[:1] in (b"{", b"["):
        raise NoReadingError("the message is JSON; set `path` to say where the number is")
    if len(raw) > LONGEST_NUMBER:
        raise NoReadingError(f"{len(raw):,} bytes is too long for a bare number")
    return raw.decode("utf-8-sig", errors="replace")


def _number_in(text: str, decimal: str) -> float:
    shown = text.strip(" \t\r\n\0\"'")[: LONGEST_NUMBER + 1]
    if len(shown) > LONGEST_NUMBER:
        raise NoReadingError("the text is too long for a number")
    if decimal == "," and re.fullmatch(r"[+-]?[1-9]\d{0,2}(\.\d{3})+", shown):
        raise NoReadingError(
            f'{shown!r} is ambiguous with decimal = ","; send it without a thousands separator'
        )
    if NUMBER.fullmatch(plain := shown.replace(",", ".")):
        if "," in shown and decimal != ",":
            raise NoReadingError(f'{shown!r} holds a comma; if that is a decimal comma, set decimal = ","')
        return float(plain)
    raise NoReadingError(f"{reprlib.repr(shown)} is not a number")


def _setpoint(variable: VariableConfig, value: float) -> bytes:
    text = as_text(value, variable.decimals)
    return (PLACEHOLDER.sub(text, variable.payload) if variable.payload else text).encode()


def as_text(number: float, decimals: int | None) -> str:
    """Never with an exponent or as -0, which some controllers cannot read."""
    return f"{exact(number + 0.0):f}" if decimals is None else f"{number + 0.0:.{decimals}f}"
