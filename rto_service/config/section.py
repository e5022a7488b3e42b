"""What every table of the config has in common."""

import codecs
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


def decode_text(saved: bytes) -> str:
    """Text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, or Windows-1252."""
    if saved.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif saved.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in saved[:2]:
        encoding = "utf-16-be" if saved[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = saved.decode(encoding)
    except UnicodeDecodeError:
        text = saved.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


Topic = Annotated[str, AfterValidator(exact_topic)]
Level = Annotated[str, AfterValidator(topic_level)]
Seconds = Annotated[float, Field(strict=True, ge=0, le=1e7, allow_inf_nan=False)]
Flag = Annotated[bool, Field(strict=True)]
