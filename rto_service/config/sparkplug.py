"""Where a Sparkplug B metric is, and how we behave as a host application."""

from typing import Annotated, NamedTuple, Self

from pydantic import AfterValidator, Field

from rto_service.config.section import Flag, KeyedError, Seconds, Section, exact_topic
from rto_service.protocol import MAX_PAYLOAD

NAMESPACE = "spBv1.0"
LONGEST_METRIC_NAME = 1000  # characters


class Address(NamedTuple):
    """An edge node, or one of its devices."""

    group: str
    node: str
    device: str = ""

    @classmethod
    def of(cls, text: str) -> Self:
        return cls(*text.split("/"))

    @classmethod
    def of_topic(cls, topic: str) -> tuple[Self, str] | None:
        """With the kind of message: BIRTH, DATA, DEATH or CMD."""
        levels = topic.split("/")
        if levels[0] != NAMESPACE or len(levels) not in (4, 5) or not all(levels):
            return None
        letter, kind = levels[2][:1], levels[2][1:]
        if letter != ("N" if len(levels) == 4 else "D") or kind not in ("BIRTH", "DATA", "DEATH", "CMD"):
            return None
        return cls(levels[1], *levels[3:]), kind

    def __str__(self) -> str:
        return "/".join(filter(None, self))

    @property
    def edge_node(self) -> "Address":
        return Address(self.group, self.node)

    @property
    def in_words(self) -> str:
        return f"the {'device' if self.device else 'edge node'} {self}"

    def topic(self, kind: str) -> str:
        if self.device:
            return f"{NAMESPACE}/{self.group}/D{kind}/{self.node}/{self.device}"
        return f"{NAMESPACE}/{self.group}/N{kind}/{self.node}"


def _address(text: str) -> str:
    if from_topic := Address.of_topic(text):
        raise ValueError(f'is a topic; write "{from_topic[0]}"')
    levels = text.split("/")
    if len(levels) not in (2, 3) or not all(map(str.strip, levels)) or levels[0] in (NAMESPACE, "STATE"):
        raise ValueError('needs "GROUP/NODE" or "GROUP/NODE/DEVICE"; a metric\'s folders belong in `metric`')
    return exact_topic(text)


class OnMetric(Section):
    """A table that may name a metric in place of a topic."""

    sparkplug: Annotated[str, AfterValidator(_address)] | None = None
    metric: Annotated[str, Field(min_length=1, max_length=LONGEST_METRIC_NAME)] | None = None

    @property
    def metric_in_words(self) -> str:
        return f"{self.sparkplug} metric {self.metric!r}"

    def check_metric(self, *topic_keys: str) -> None:
        if self.sparkplug and not self.metric:
            raise KeyedError("metric", "is required with `sparkplug`")
        if self.metric and not self.sparkplug:
            raise KeyedError("sparkplug", 'is required with `metric`, like "GROUP/NODE/DEVICE"')
        for key in topic_keys if self.sparkplug else ():
            if key in self.model_fields_set:
                raise KeyedError(key, "is for a plain topic, and cannot be used with `sparkplug`")


class SparkplugConfig(Section):
    rebirth: Flag = True
    rebirth_interval: Annotated[Seconds, Field(ge=1)] = 5.0
    reorder_timeout: Annotated[Seconds, Field(ge=0.01, le=60)] = 2.0
    max_bytes: Annotated[int, Field(strict=True, ge=1000, le=50_000_000)] = MAX_PAYLOAD
