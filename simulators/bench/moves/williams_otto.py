"""The Williams-Otto cases: changing prices and feed, wrong models, and histories."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from rto_service.problem.variables import Point
from simulators.bench.moves.case import Case
from simulators.bench.scenario import REACTOR_PRICE
from simulators.processes import REACTORS, Conditions

FEED, FEEDS, PRICES = 1.8275, (1.4, 2.15), (0.85, 1.3)
CHANGE_EVERY = 5
HISTORY_ROWS = 60
LEVELS = {"x_A": 0.12, "x_G": 0.08}
AGEING = 6.0  # kelvin by which the catalyst was more active, at a drift of 1
HOLDUP_KG = 2105.2


def _plant(x: Point, drift: float) -> Point:
    setpoints = (x["F_B"], x["T"] + AGEING * drift)
    outputs = REACTORS["williams-otto-limits"].evaluate(setpoints, Conditions(x["F_A"])).outputs
    return {name: outputs[name] for name in ("x_A", "x_E", "x_G", "x_P")}


def two_reactions(x: Point) -> Point:
    """The deliberately wrong model of del Rio-Chanona and others. Given x_B, the rest has a closed form."""
    z, flow = 383.15 / (x["T"] + 273.15) - 1, x["F_A"] + x["F_B"]
    k1, k2 = HOLDUP_KG * math.exp(-3 - 17 * z), HOLDUP_KG * math.exp(-4 - 29 * z)

    def rates(b: float) -> tuple[float, float]:
        def of(a: float) -> tuple[float, float]:
            r1 = k1 * a * b * b
            return r1, r1 * k2 * a * b / (flow + k2 * a * b)

        return of(brentq(lambda a: x["F_A"] - sum(of(a)) - flow * a, 0.0, 1.0))

    r1, r2 = rates(brentq(lambda b: x["F_B"] - np.dot((2, 1), rates(b)) - flow * b, 0.0, 1.0))
    amounts = {"x_A": x["F_A"] - r1 - r2, "x_E": 2 * r1, "x_G": 3 * r2, "x_P": r1 - r2}
    return {name: amount / flow for name, amount in amounts.items()}


WRONG_MODELS: dict[str, Callable[[Point], Point]] = {
    "two-reactions": two_reactions,
    "mirrored": lambda x: _plant(x | {"F_B": 10 - x["F_B"], "T": 170 - x["T"]}, 0.0),
    "percent": lambda x: {name: 100 * value for name, value in two_reactions(x).items()},
    "rippled": lambda x: {
        name: value * (1 + 0.3 * math.sin(3 * x["F_B"] + x["T"] / 3))
        for name, value in _plant(x, 0.0).items()
    },
}


def _changing(*, feed: bool, prices: bool) -> Callable[[int, int], Point]:
    def conditions(seed: int, move: int) -> Point:
        rng = np.random.default_rng([seed, 1, move // CHANGE_EVERY])
        new_feed, (price_p, price_b) = rng.uniform(*FEEDS), rng.uniform(*PRICES, 2).tolist()
        changed = move >= CHANGE_EVERY
        return {
            "F_A": new_feed if feed and changed else FEED,
            "price_P": price_p if prices and changed else 1.0,
            "price_B": price_b if prices and changed else 1.0,
        }

    return conditions


def _history(kind: str) -> Callable[[int], list[Point]]:
    """Steady rows within a tenth of each range of the usual start, under all the feeds."""

    def rows(seed: int) -> list[Point]:
        rng, made = np.random.default_rng([seed, 3]), []
        for _ in range(HISTORY_ROWS):
            row = {"F_B": rng.uniform(6.5, 7), "T": rng.uniform(80, 86), "F_A": rng.uniform(*FEEDS)}
            # With "followed", the operators made up for a catalyst whose activity is not in the file.
            drift = {"true": 0.0, "aged": 1.0, "followed": (83 - row["T"]) / AGEING * rng.normal(1.2, 0.1)}[
                kind
            ]
            made.append(row | LIMITED.measure(row, drift, rng))
        return made

    return rows


FREE = Case(
    summary="from (4, 80)",
    plant=_plant,
    variables={"F_B": (3, 7, 4), "T": (70, 100, 80)},
    objective="(F_A + F_B) * (1043.38 * price_P * x_P + 20.92 * x_E) - 79.23 * F_A - 118.34 * price_B * F_B",
    goal="maximize",
    disturbances=["F_A"],
    parameters=["price_P", "price_B"],
    moves=20,
    conditions=_changing(feed=False, prices=False),
    relative_noise=0.001,
)
LIMITED = replace(
    FREE,
    summary="from (6.9, 83), with x_A ≤ 0.12 and x_G ≤ 0.08",
    variables={"F_B": (3, 7, 6.9), "T": (70, 100, 83)},
    limits={name: {"max": level} for name, level in LEVELS.items()},
    penalties={name: 100 * REACTOR_PRICE / level for name, level in LEVELS.items()},
)


def _with_changes(base: Case, *, feed: bool, prices: bool, moves: int = 100) -> Case:
    return replace(base, moves=moves, step=0.25, conditions=_changing(feed=feed, prices=prices))


CHANGING = {
    "prices": _with_changes(FREE, feed=False, prices=True),
    "feed": _with_changes(FREE, feed=True, prices=False),
    "feed-limits": _with_changes(LIMITED, feed=True, prices=False),
    "both-limits": _with_changes(LIMITED, feed=True, prices=True),
}
ARRIVING = {
    "free": FREE,
    "limits": LIMITED,
    **{f"free+{name}": replace(FREE, model=model) for name, model in WRONG_MODELS.items()},
    **{f"limits+{name}": replace(LIMITED, model=model) for name, model in WRONG_MODELS.items()},
    "no-history": (_SHORT := _with_changes(LIMITED, feed=True, prices=False, moves=20)),
    **{f"history-{kind}": replace(_SHORT, history=_history(kind)) for kind in ("true", "aged", "followed")},
}
