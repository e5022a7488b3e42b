"""Marks a user's function as a plant, for `rto-sim serve my_module:my_problem`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

Values = Mapping[str, float]
Objective = Callable[[Values, float], float | tuple[float, Values]]


@dataclass(frozen=True)
class OwnPlant:
    """The function, still callable, with what its user said of it. It is checked when it is served."""

    function: Objective
    description: Mapping[str, Any]
    optimum: Callable[[float], tuple[Values, float]] | None

    def __call__(self, x: Values, t: float) -> float | tuple[float, Values]:
        return self.function(x, t)


def plant(
    *,
    variables: Mapping[str, tuple[float, float] | Mapping[str, float | str]],
    goal: str = "minimize",
    limits: Mapping[str, Values] | None = None,
    optimum: Callable[[float], tuple[Values, float]] | None = None,
) -> Callable[[Objective], OwnPlant]:
    """Decorates `function(x, t)`, which gets the variables by name and returns `value` or `(value, outputs)`.

    A variable is `(low, high)`, or a dict with `low`, `high` and any of `start`, `max_step` and `unit`.
    A limit names an output and has `min`, `max` or both. `optimum(t)`, if known, returns `(x, value)`.
    """
    description = {"variables": variables, "goal": goal, "limits": limits or {}}
    return lambda function: OwnPlant(function, description, optimum)
