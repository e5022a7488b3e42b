"""What a loop optimizes: its config and its plant's `info`, taken together."""

from collections.abc import Callable
from typing import Any

from pydantic import BaseModel

from rto_service.config.loop import LoopConfig, VariableConfig
from rto_service.control.events import Point
from rto_service.errors import UsageError
from rto_service.names import unknown
from rto_service.problem.variables import MAX_VARIABLES, Goal, Limit, VariableInfo
from rto_service.protocol import PlantInfo
from rto_service.rounding import check_resolution


class Axis(VariableInfo):
    decimals: int | None = None

    @property
    def home(self) -> float:
        return (self.low + self.high) / 2 if self.start is None else self.start


class Spec(BaseModel):
    """Stored in checkpoints, so a new field needs a default. Without variables, the loop cannot run yet."""

    variables: dict[str, Axis] = {}
    goal: Goal = "minimize"
    limits: dict[str, Limit] = {}
    max_in_flight: int = 1
    algorithm: str = "dhciac-track"
    settings: dict[str, Any] = {}
    drives: list[str] = []  # tells one plant from another
    objective: str | None = None
    formulas: dict[str, str] = {}  # of the limits that have one

    @property
    def has_step_limit(self) -> bool:
        return any(axis.max_step is not None for axis in self.variables.values())

    def problem(self) -> dict[str, Any]:
        """All that the optimizer depends on, once it has readings."""
        return self.model_dump(exclude={"max_in_flight": True, "variables": {"__all__": {"start", "unit"}}})

    def inside(self, x: Point) -> Point:
        """The nearest point within the bounds. A variable that `x` lacks is put at its home."""
        return {
            name: min(max(x.get(name, axis.home), axis.low), axis.high)
            for name, axis in self.variables.items()
        }


class NewBounds(BaseModel):
    """Bounds that a person set. They stand in for the config's, until those are edited."""

    low: float
    high: float
    configured: tuple[float | None, float | None]


def merge(
    config: LoopConfig, info: PlantInfo | None, bounds: dict[str, NewBounds], drives: list[str]
) -> Spec:
    """The tighter bound, step or limit wins, and otherwise the config. May raise UsageError."""
    plant = info or PlantInfo()
    tags = config.link == "tags"
    names = list(config.variables | ({} if tags else plant.variables))
    if not names:
        raise UsageError("no variables are known")
    if len(names) > MAX_VARIABLES:
        raise UsageError(f"{len(names)} variables are over the limit of {MAX_VARIABLES}")
    plant_limits = {
        name: limit for name, limit in plant.limits.items() if not tags or name in config.measurements
    }
    spec = Spec(
        variables={name: _axis(name, config, plant, bounds.get(name)) for name in names},
        goal=config.goal or plant.goal or "minimize",
        limits={
            name: _limit(config.limits.get(name, Limit()), plant_limits.get(name, Limit()))
            for name in {**config.limits, **plant_limits}
        },
        max_in_flight=_tighter(min, config.max_in_flight, plant.max_in_flight) or 1,
        algorithm=config.algorithm,
        settings=config.settings,
        drives=drives,
        objective=config.objective,
        formulas={name: limit.formula for name, limit in config.limits.items() if limit.formula},
    )
    if tags or config.approval or spec.has_step_limit:
        spec.max_in_flight = 1
    return spec


def _axis(name: str, config: LoopConfig, plant: PlantInfo, bounds: NewBounds | None) -> Axis:
    ours = config.variables.get(name, VariableConfig())
    theirs = plant.variables.get(name) or VariableConfig()
    low = _tighter(max, (bounds or ours).low, theirs.low)
    high = _tighter(min, (bounds or ours).high, theirs.high)
    if low is None or high is None:
        known = f" ({unknown(name, plant.variables, 'variable')})" if plant.variables else ""
        raise UsageError(f"{name} has no {'low' if low is None else 'high'} bound{known}")
    if low > high:
        raise UsageError(f"the bounds of {name} lie outside the plant's, {theirs.low:g} to {theirs.high:g}")
    max_step = _tighter(min, ours.max_step, theirs.max_step)
    try:
        check_resolution(low, high, max_step, ours.decimals)
    except ValueError as error:
        raise UsageError(f"{name}: {error}") from None
    start = theirs.start if ours.start is None else ours.start
    return Axis(
        low=low,
        high=high,
        start=start,
        max_step=max_step,
        unit=ours.unit or theirs.unit,
        decimals=ours.decimals,
    )


def _limit(ours: Limit, theirs: Limit) -> Limit:
    return Limit(
        min=_tighter(max, ours.min, theirs.min),
        max=_tighter(min, ours.max, theirs.max),
        trip_min=_tighter(max, ours.trip_min, theirs.trip_min),
        trip_max=_tighter(min, ours.trip_max, theirs.trip_max),
    )


def _tighter(pick: Callable[..., Any], *given: float | None) -> Any:
    return pick((number for number in given if number is not None), default=None)
