"""One [loops.NAME] table."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from rto_service.config.section import Flag, KeyedError, Level, Seconds, Section, Topic
from rto_service.config.tags import Measurement, Readback, Template
from rto_service.names import choose
from rto_service.optimizers import ALGORITHMS, check_settings
from rto_service.problem.formula import Formula
from rto_service.problem.variables import (
    MAX_LIMITS,
    MAX_VARIABLES,
    Goal,
    Limit,
    Name,
    Number,
    Positive,
    Unit,
    Variable,
    one_of,
)
from rto_service.protocol import InFlight, PlantInfo, PlantTopics

MAX_MEASUREMENTS = 500
TAGS_ONLY = ("objective", "measurements", "settle", "average")
TAGS_ONLY_PER_VARIABLE = ("topic", "payload", "readback")


class VariableConfig(Section):
    """What is left out here may come from the plant's `info`."""

    low: Number | None = None
    high: Number | None = None
    start: Number | None = None
    max_step: Positive | None = None
    unit: Unit | None = None
    decimals: Annotated[int, Field(strict=True, ge=0, le=12)] | None = None
    topic: Topic | None = None
    payload: Template | None = None
    readback: Readback | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for below, above in (("low", "high"), ("start", "high")):
            _check_order(self, below, above)
        if self.start is not None and self.low is not None and self.start < self.low:
            raise ValueError(f"start ({self.start:g}) is below low ({self.low:g})")
        if self.low is not None and self.high is not None:
            self.variable(low=self.low, high=self.high, max_step=self.max_step)
        return self

    def variable(self, **info: Any) -> Variable:
        """With this table's grid. Raises ValueError if it could not move."""
        variable = Variable(**info, decimals=self.decimals)
        variable.check_steps()
        return variable


class LimitConfig(Section, Limit):
    formula: str | None = None  # default: the limit's name

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        order = ("trip_min", "min", "max", "trip_max")
        if all(getattr(self, key) is None for key in order):
            raise ValueError("needs min, max, trip_min or trip_max")
        for index, below in enumerate(order):
            for above in order[index + 1 :]:
                _check_order(self, below, above)
        return self


def _check_order(table: Section, below: str, above: str) -> None:
    lower, upper = getattr(table, below), getattr(table, above)
    if lower is not None and upper is not None and lower > upper:
        raise ValueError(f"{below} ({lower:g}) is above {above} ({upper:g})")


class PlantTopicsConfig(Section):
    info: Topic | None = None
    status: Topic | None = None
    query: Topic | None = None
    reply: Topic | None = None
    truth: Topic | None = None


class LoopConfig(Section):
    plant: Level  # the file's reader fills in the loop's name
    link: Annotated[Literal["query", "tags"], one_of("query", "tags")] = "query"
    algorithm: Annotated[str, AfterValidator(lambda name: choose(name, ALGORITHMS, "algorithm"))] = (
        "dhciac-track"
    )
    settings: dict[str, Any] = Field(default={})
    seed: Annotated[int, Field(strict=True, ge=0, lt=2**63)] | None = None
    goal: Goal | None = None
    timeout: Annotated[Seconds, Field(gt=0)] = 5.0
    on_stop: Annotated[Literal["stay", "estimate", "start"], one_of("stay", "estimate", "start")] = "stay"
    stop_timeout: Seconds = 20.0
    approval: Flag = False
    max_in_flight: InFlight | None = None
    qos: Annotated[int, Field(strict=True, ge=0, le=2)] = 0
    topics: PlantTopicsConfig = PlantTopicsConfig()
    variables: dict[Name, VariableConfig] = Field(default={}, max_length=MAX_VARIABLES)
    limits: dict[Name, LimitConfig] = Field(default={}, max_length=MAX_LIMITS)
    objective: str | None = None
    measurements: dict[Name, Measurement] = Field(default={}, max_length=MAX_MEASUREMENTS)
    settle: Seconds = 0.0
    average: Annotated[int, Field(strict=True, ge=1, le=10_000)] = 1

    @property
    def keepalive(self) -> int:
        """Seconds. A silent connection is noticed after two of these."""
        return min(max(math.ceil(self.timeout), 2), 10)

    @cached_property
    def readbacks(self) -> dict[str, Readback]:
        return {name: each.readback for name, each in self.variables.items() if each.readback}

    def plant_topics(self, prefix: str) -> PlantTopics:
        return replace(PlantTopics.of(self.plant, prefix), **self.topics.model_dump(exclude_none=True))

    def move_topics(self, prefix: str) -> list[str]:
        if self.link == "query":
            return [self.plant_topics(prefix).query]
        return sorted({variable.topic for variable in self.variables.values() if variable.topic})

    def drives(self, prefix: str) -> list[str]:
        """What no other loop may write. Templates count, since a gateway has one topic for many tags."""
        if self.link == "query":
            return self.move_topics(prefix)
        return sorted(
            f"{variable.topic} {''.join((variable.payload or '').split())}".strip()
            for variable in self.variables.values()
        )

    def usable_part(self, info: PlantInfo) -> PlantInfo:
        """A tags loop can move and measure only what it has topics for, one move at a time."""
        if self.link == "query":
            return info
        return PlantInfo(
            variables={name: each for name, each in info.variables.items() if name in self.variables},
            limits={name: each for name, each in info.limits.items() if name in self.measurements},
            max_in_flight=1,
        )

    def limit_formulas(self) -> dict[str, str]:
        """Of the limits that are not simply on a measurement or on a reply's output."""
        texts = {name: limit.formula or name for name, limit in self.limits.items()}
        plain = self.limits if self.link == "query" else self.measurements
        return {name: text for name, text in texts.items() if text != name or name not in plain}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        try:
            check_settings(self.algorithm, self.settings)
        except ValueError as error:
            raise KeyedError("settings", str(error)) from None
        if self.link == "tags":
            self._check_tags_link()
            self._check_formulas()
        else:
            self._check_query_link()
        return self

    def _check_query_link(self) -> None:
        keys = [key for key in TAGS_ONLY if key in self.model_fields_set]
        for name, variable in self.variables.items():
            keys += [f"variables.{name}.{key}" for key in TAGS_ONLY_PER_VARIABLE if getattr(variable, key)]
        keys += [f"limits.{name}.formula" for name, limit in self.limits.items() if limit.formula]
        if keys:
            raise KeyedError(keys[0], 'is used only with link = "tags"')

    def _check_tags_link(self) -> None:
        for key in ("goal", "objective", "variables", "measurements"):
            if not getattr(self, key):
                raise KeyedError(key, 'is required with link = "tags"')
        for name, variable in self.variables.items():
            for key in ("low", "high", "topic"):
                if getattr(variable, key) is None:
                    raise KeyedError(f"variables.{name}.{key}", 'is required with link = "tags"')
            if variable.start is None and variable.readback is None and variable.low != variable.high:
                raise KeyedError(
                    f"variables.{name}", "needs start or readback, to know where the plant is now"
                )
            if name in self.measurements:
                raise KeyedError(f"measurements.{name}", "a variable has this name too; rename one")
        self._check_topics()

    def _check_topics(self) -> None:
        for name, tag in self.measurements.items():
            if tag.valid_for is not None and not (self.settle or tag.window):
                raise KeyedError(
                    f"measurements.{name}.valid_for", "needs a settle time, to let the tag change"
                )
        writers: dict[tuple[str | None, str | None], str] = {}
        for name, variable in self.variables.items():
            if (first := writers.setdefault((variable.topic, variable.payload), name)) != name:
                raise KeyedError(
                    f"variables.{name}.topic", f"{first} writes the same payload to the same topic"
                )

    def _check_formulas(self) -> None:
        formulas = {f"limits.{name}": limit.formula or name for name, limit in self.limits.items()}
        for key, text in {"objective": self.objective or "", **formulas}.items():
            try:
                Formula(text, self.variables.keys() | self.measurements.keys())
            except ValueError as error:
                raise KeyedError(key, str(error)) from None
        for name, limit in self.limits.items():
            if limit.formula not in (None, name) and name in self.measurements.keys() | self.variables.keys():
                raise KeyedError(f"limits.{name}", "a limit with a formula needs a name of its own")
