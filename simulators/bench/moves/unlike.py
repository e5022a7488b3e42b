"""Sixteen unlike plants of 2 to 10 variables, each still, noisy and drifting."""

from dataclasses import replace
from functools import cache

from rto_service.problem.variables import Point
from simulators.bench.moves import developed_on, held_out
from simulators.bench.moves.case import Case

USUAL_NOISE, HEAVY_NOISE = 0.01, 0.05  # of each measurement's range within a step of the start
PENALTY = 3.0  # for going past a limit by its range near the start, in ranges of the cost there
KINDS = STILL, NOISY, DRIFTING = "still", "noisy", "drifting"
PLANTS = developed_on.PLANTS | held_out.PLANTS
HELD_OUT = tuple(held_out.PLANTS)


@cache
def case(plant: str, kind: str) -> Case:
    base = PLANTS[plant]
    cost_range, ranges = base.near_ranges()
    share = HEAVY_NOISE if kind == NOISY else USUAL_NOISE
    return replace(
        base,
        noise={name: share * each for name, each in ranges.items()},
        penalties={name: PENALTY * cost_range / ranges[name] for name in base.limits},
        drift=(lambda move: move / 60) if kind == DRIFTING else base.drift,
    )


def tolerances(plant: str) -> Point:
    """Three standard deviations of the usual noise, by limit."""
    return {name: 3 * case(plant, STILL).noise[name] for name in PLANTS[plant].limits}
