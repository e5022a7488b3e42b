"""What passes between a loop and its link to the plant."""

from dataclasses import dataclass, field
from enum import StrEnum

Point = dict[str, float]


class Purpose(StrEnum):
    SEARCH = "search"
    RECHECK = "recheck"  # measures where the plant already is
    ESTIMATE = "go-to-estimate"
    START = "go-to-start"
    RETREAT = "retreat"
    STOP = "stop"


class Cause(StrEnum):
    """Why a move gave no reading, or why a message was ignored."""

    TIMEOUT = "timeout"
    MISSING = "missing"
    UNSTEADY = "unsteady"
    READBACK = "readback"
    ERROR = "error"
    NON_FINITE = "non-finite"
    MALFORMED = "malformed"
    ABANDONED = "abandoned"
    UNKNOWN = "unknown"
    REPEATED = "repeated"
    LATE = "late"
    RETAINED = "retained"
    FLOOD = "flood"


SILENCES = (Cause.TIMEOUT, Cause.MISSING, Cause.UNSTEADY, Cause.READBACK)  # each takes a whole timeout
FAILURES = (*SILENCES, Cause.ERROR, Cause.NON_FINITE, Cause.MALFORMED, Cause.ABANDONED)
IGNORABLE = (Cause.MALFORMED, Cause.UNKNOWN, Cause.REPEATED, Cause.LATE, Cause.RETAINED, Cause.FLOOD)


@dataclass(frozen=True, slots=True)
class Move:
    id: str
    x: Point
    purpose: Purpose


@dataclass(frozen=True, slots=True)
class Measured:
    id: str
    value: float
    outputs: Point
    applied: Point | None = None  # where the plant really was, if it said


@dataclass(frozen=True, slots=True)
class Failed:
    id: str
    cause: Cause
    why: str
    outputs: Point = field(default_factory=dict)  # a reply without a value may still break a hard limit
    applied: Point | None = None  # where the plant is known to be, all the same


@dataclass(frozen=True, slots=True)
class Ignored:
    cause: Cause
    why: str


@dataclass(frozen=True, slots=True)
class Glimpsed:
    """Outputs as they stream in, settled or not. They count against the hard limits alone."""

    outputs: Point


Outcome = Measured | Failed
Event = Measured | Failed | Ignored | Glimpsed
