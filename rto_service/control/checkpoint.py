"""All that a loop needs to go on after a restart. It is stored as JSON, so a new field needs a default."""

from enum import StrEnum

from pydantic import BaseModel

from rto_service.control.events import Point
from rto_service.control.guard import Span
from rto_service.control.learner import Reading
from rto_service.control.spec import NewBounds, Spec
from rto_service.protocol import PlantInfo


class Mode(StrEnum):
    RUNNING = "running"
    PAUSED = "paused"
    TRIPPED = "tripped"


class Landmarks(BaseModel):
    first: Point | None = None  # where the first reading was taken, and its value
    first_value: float | None = None
    measured: Point | None = None  # where the newest reading was taken
    safe: Point | None = None  # likewise, of those that kept the hard limits


class Checkpoint(BaseModel):
    spec: Spec = Spec()
    info: PlantInfo | None = None
    bounds: dict[str, NewBounds] = {}
    mode: Mode = Mode.RUNNING
    why: str = ""  # of a pause or a trip
    note: str = ""  # where that left the plant
    evaluations: int = 0
    landmarks: Landmarks = Landmarks()
    spans: dict[str, Span] = {}
    setpoint: Point = {}
    put_there: bool = False
    estimate: Point | None = None
    memory: list[Reading] = []
