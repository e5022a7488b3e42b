"""What every table of the config has in common."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from rto_service.errors import UsageError
from rto_service.names import topic_level, unknown


class KeyedError(ValueError):
    """A fault in a key below the table that found it."""

    def __init__(self, key: str, why: str) -> None:
        super().__init__(why)
        self.key = key


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise KeyedError(key[:100], unknown(key, cls.model_fields, "key"))
        return table


def exact_topic(topic: str) -> str:
    if not topic or len(topic) > 1000:
        raise UsageError("a topic needs 1 to 1,000 characters")
    for character in topic:
        if character in "+#" or not character.isprintable():
            raise UsageError(f"{topic!r} holds {character!r}; give one exact topic, with no wildcard")
    return topic


def prefix_flag(prefix: str) -> str:
    """The value of a command's --prefix, checked."""
    try:
        return exact_topic(prefix)
    except UsageError as error:
        raise UsageError(f"--prefix: {error}") from None


Topic = Annotated[str, AfterValidator(exact_topic)]
Level = Annotated[str, AfterValidator(topic_level)]
Seconds = Annotated[float, Field(strict=True, ge=0, le=1e7, allow_inf_nan=False)]
Flag = Annotated[bool, Field(strict=True)]
