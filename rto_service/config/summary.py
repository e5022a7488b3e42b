"""A config in words, so that a person can see that it means what they meant."""

import math
from collections.abc import Iterator

from rto_service.config.file import Config
from rto_service.config.loop import LoopConfig, VariableConfig


def summarize(config: Config) -> Iterator[str]:
    for name, loop in config.loops.items():
        target = loop.objective or f"the replies of {loop.plant}"
        yield ""
        yield f"Loop {name}: {loop.goal or 'optimize'} {target}, with {loop.algorithm}"
        for key, variable in loop.variables.items():
            yield f"  variable {key}: {_variable(variable)}"
        for key, tag in loop.measurements.items():
            yield f"  measurement {key}: {tag.topic}{f' at {tag.path}' if tag.path else ''}"
        for key, limit in loop.limits.items():
            given = limit.model_dump(exclude_none=True)
            yield f"  limit {key}: {', '.join(f'{edge} {value}' for edge, value in given.items())}"
        for note in _notes(loop):
            yield f"  note: {note}"


def _variable(variable: VariableConfig) -> str:
    low, high = (
        "the plant's bound" if bound is None else f"{bound:g}" for bound in (variable.low, variable.high)
    )
    parts = [f"{low} to {high} {variable.unit or ''}".strip()]
    parts += [
        f"{key} {value:g}" for key in ("start", "max_step") if (value := getattr(variable, key)) is not None
    ]
    return ", ".join(parts + [f"on {variable.topic}"] * bool(variable.topic))


def _notes(loop: LoopConfig) -> Iterator[str]:
    if not loop.variables:
        yield "the variables come from the plant's info"
    if loop.goal is None:
        yield "the goal comes from the plant's info; without one, the loop minimizes"
    steps = 1
    for name, variable in loop.variables.items():
        span = (variable.high or 0.0) - (variable.low or 0.0)
        if variable.max_step:
            steps = max(steps, math.ceil(min(span / variable.max_step, 1e9)))
        elif loop.link == "tags" and span:
            yield f"{name} has no max_step, so one move may cross its whole range"
    if loop.on_stop != "stay" and (needed := steps * loop.settle) > loop.stop_timeout and steps > 1:
        yield (
            f"the ramp to the {loop.on_stop} may take {needed:g} s, but stop_timeout is "
            f"{loop.stop_timeout:g} s, so a stop may leave the plant part of the way"
        )
