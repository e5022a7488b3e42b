"""The algorithms by name: each one's settings, and the parts it is built from."""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ValidationError

from rto_service.errors import UsageError
from rto_service.names import choose, unknown
from rto_service.optimizers.api import Optimizer
from rto_service.optimizers.best_recent import BestRecent
from rto_service.optimizers.box import Box
from rto_service.optimizers.colony import Colony
from rto_service.optimizers.fitted import Fitted
from rto_service.optimizers.guided import Guided
from rto_service.optimizers.initiatives import Hybrid, farthest_visible, smallest_change, wander
from rto_service.optimizers.interfaces import Estimator, Search, Setup, Vector
from rto_service.optimizers.settings import (
    CiacSettings,
    FindSettings,
    HciacSettings,
    Settings,
    SimplexSettings,
    TrackSettings,
)
from rto_service.optimizers.simplex import LocalSearch, dynamic_simplex, nelder_mead
from rto_service.optimizers.solo import RestartedSimplex, Still

Build = Callable[[Setup, Any], tuple[Search, Estimator]]


def _with_estimator(search: Search, setup: Setup, settings: Settings) -> tuple[Search, Estimator]:
    if settings.estimator == "best-recent":
        return search, BestRecent()
    fitted = Fitted(setup)
    return Guided(search, fitted, setup.dimensions), fitted


def _hybrid(local_search: LocalSearch, resize: Callable[[Vector, float], float]) -> Build:
    def build(setup: Setup, settings: HciacSettings) -> tuple[Search, Estimator]:
        settings = settings.resolved()
        colony = Colony(setup, settings, Hybrid(settings, local_search, resize))
        return _with_estimator(colony, setup, settings)

    return build


def _ciac(setup: Setup, settings: CiacSettings) -> tuple[Search, Estimator]:
    return _with_estimator(Colony(setup, settings, wander), setup, settings)


def _alone(local_search: LocalSearch) -> Build:
    def build(setup: Setup, settings: SimplexSettings) -> tuple[Search, Estimator]:
        return _with_estimator(RestartedSimplex(setup, settings, local_search), setup, settings)

    return build


_FROM_THE_PAPER: dict[str, tuple[type[BaseModel], Build]] = {
    "dhciac-track": (TrackSettings, _hybrid(dynamic_simplex, smallest_change)),
    "dhciac-find": (FindSettings, _hybrid(nelder_mead, smallest_change)),
    "hciac": (HciacSettings, _hybrid(nelder_mead, farthest_visible)),
    "ciac": (CiacSettings, _ciac),
    "dynamic-simplex": (SimplexSettings, _alone(dynamic_simplex)),
    "nelder-mead": (SimplexSettings, _alone(nelder_mead)),
}
ALGORITHMS = (*_FROM_THE_PAPER, "dhciac-predict")


def make_optimizer(
    name: str,
    bounds: ArrayLike,
    *,
    start: ArrayLike | None = None,
    seed: int | None = None,
    max_step: float | Sequence[float | None] | Vector | None = None,
    **settings: Any,
) -> Optimizer:
    """An optimizer over `bounds`, a (low, high) pair for each variable. Equal bounds fix a variable.

    With `start`, the first trial is that point. With `max_step`, in the variables' own units, no trial
    is further than that from the one before. A wrong argument raises `UsageError`, a `ValueError`.
    """
    checked = check_settings(name, settings)
    box = Box(bounds)
    first = None if start is None else box.start(start)
    steps = None if max_step is None else box.unit_steps(max_step)
    setup = Setup(box.dimensions, _generator(seed), None if first is None else box.to_unit(first), steps)
    search, estimator = (
        _recipe(name)[1](setup, checked) if box.dimensions else (Still(), BestRecent(window=1))
    )
    return Optimizer(box, search, estimator, first, steps)


def check_settings(name: str, settings: Mapping[str, object]) -> BaseModel:
    """The settings with their defaults, or a `UsageError` that starts with the wrong one's key."""
    model = _recipe(name)[0]
    for key, value in settings.items():
        if key not in model.model_fields:
            raise UsageError(f"{key[:128]}: {unknown(key, model.model_fields, 'setting')}")
        if isinstance(value, bool) and model.model_fields[key].annotation is not bool:
            raise UsageError(f"{key}: cannot be true or false")
    try:
        return model.model_validate(dict(settings))
    except ValidationError as error:
        raise UsageError(_explain(error)) from None


def _recipe(name: str) -> tuple[type[BaseModel], Build]:
    name = choose(str(name), ALGORITHMS, "algorithm")
    if name in _FROM_THE_PAPER:
        return _FROM_THE_PAPER[name]
    from rto_service.optimizers import predict

    return predict.PredictSettings, predict.build


def _generator(seed: int | None) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise UsageError(f"seed: must be a whole number, 0 or more, not {reprlib.repr(seed)}") from None


_PLAIN_WORDS = {
    "greater_than": "must be above {gt:.10g}",
    "greater_than_equal": "must be at least {ge:.10g}",
    "less_than": "must be below {lt:.10g}",
    "less_than_equal": "must be at most {le:.10g}",
    "value_error": "{error}",
    "finite_number": "must be a finite number",
    "string_type": "must be text",
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "must be a whole number"),
    **dict.fromkeys(("float_type", "float_parsing"), "must be a number"),
}


def _explain(error: ValidationError) -> str:
    first = error.errors()[0]
    words = _PLAIN_WORDS.get(first["type"])
    cause = first["msg"] if words is None else words.format(**first.get("ctx", {}))
    return f"{first['loc'][0]}: {cause}" if first["loc"] else cause
