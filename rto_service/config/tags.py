"""How a number is read from a topic, and how a setpoint is written to one."""

import re
import warnings
from typing import Annotated, Any, Literal

import jmespath
from jmespath.exceptions import JMESPathError
from jmespath.functions import Functions
from pydantic import AfterValidator, Field, model_validator

from rto_service.config.section import Flag, Seconds, Section, Topic
from rto_service.names import unknown
from rto_service.problem.variables import Number

FUNCTIONS = list(Functions.FUNCTION_TABLE)
PLACEHOLDER = re.compile(r"\$?\{\{\s*value\s*\}\}|\$?\{value\}|\$value\b")


def _jmespath(expression: str) -> str:
    try:
        with warnings.catch_warnings(action="ignore"):
            parts = [jmespath.compile(expression).parsed]
    except (JMESPathError, RecursionError) as error:
        place = f" at character {error.lex_position + 1}" if hasattr(error, "lex_position") else ""
        raise ValueError(
            f"not a JMESPath expression{place}; a key with - or a space needs double quotes"
        ) from None
    while parts:
        part = parts.pop()
        if part["type"] == "function_expression" and part["value"] not in FUNCTIONS:
            raise ValueError(unknown(part["value"], FUNCTIONS, "JMESPath function"))
        parts += [child for child in part["children"] if isinstance(child, dict)]
    return expression


def _template(payload: str) -> str:
    if not PLACEHOLDER.search(payload):
        raise ValueError("""needs {value} where the setpoint goes, like '{"setpoint": {value}}'""")
    return payload


JmesPath = Annotated[str, Field(max_length=2000), AfterValidator(_jmespath)]
Template = Annotated[str, Field(max_length=10_000), AfterValidator(_template)]


class Tag(Section):
    topic: Topic
    path: JmesPath | None = None
    good: JmesPath | None = None
    timestamp: JmesPath | None = None  # a message whose timestamp has not changed is a repeat
    decimal: Literal[".", ","] = "."

    @model_validator(mode="before")
    @classmethod
    def _bare_topic(cls, given: Any) -> Any:
        return {"topic": given} if isinstance(given, str) else given


class Measurement(Tag):
    steady: Annotated[Number, Field(ge=0)] | None = None  # the most that it may change across the window
    window: Seconds | None = None
    valid_for: Seconds | None = None  # for senders that publish only on change


class Readback(Tag):
    tolerance: Annotated[Number, Field(ge=0)] | None = None
    on_change: Flag = False  # silence after an unchanged setpoint then counts as agreement
