"""Disturbances: how a process's feed and its prices change with time."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

_RANDOM_STEPS = 40  # in a period
_MOVES_PER_RANDOM_STEP = 5


class Conditions(NamedTuple):
    """What the operator cannot set. The prices and the strength are multiples of the usual ones."""

    feed: float
    price: float = 1.0
    second_price: float = 1.0
    # Only the evaporator has these.
    feed_strength: float = 1.0
    feed_warming: float = 0.0  # kelvin above the usual temperature
    coolant_warming: float = 0.0


@dataclass(frozen=True)
class Feeds:
    """The feeds that a process meets."""

    nominal: float
    low: float
    between: float
    high: float
    highest: float  # a random feed lies between `low` and this


@dataclass(frozen=True)
class Scenario:
    """Conditions at each phase of a period, from 0 to 1. Every scenario repeats."""

    summary: str
    at_phase: Callable[[Feeds, float], Conditions]
    # The default period, in settling times. This leaves time for 300 moves in each third of it.
    moves: int = 900


def random_feed(conditions: Conditions, feeds: Feeds, rng: random.Random) -> Conditions:
    return conditions._replace(
        feed=round(rng.uniform(feeds.low, feeds.highest), 3),
        feed_strength=round(rng.uniform(0.97, 1.05), 3),
        feed_warming=round(rng.uniform(-3, 3), 1),
        coolant_warming=round(rng.uniform(-2, 2), 1),
    )


def random_prices(conditions: Conditions, rng: random.Random) -> Conditions:
    first, second = (round(rng.uniform(0.85, 1.3), 2) for _ in range(2))
    return conditions._replace(price=first, second_price=second)


def _steady(feeds: Feeds, _phase: float) -> Conditions:
    return Conditions(feeds.nominal)


def _feed_steps(feeds: Feeds, phase: float) -> Conditions:
    return Conditions((feeds.low, feeds.high, feeds.between)[int(3 * phase)])


def _feed_ramp(feeds: Feeds, phase: float) -> Conditions:
    return Conditions(feeds.high - (feeds.high - feeds.low) * abs(1 - 2 * phase))


def _feed_cycle(feeds: Feeds, phase: float) -> Conditions:
    middle, swing = (feeds.high + feeds.low) / 2, (feeds.high - feeds.low) / 2
    return Conditions(middle + swing * math.sin(2 * math.pi * phase))


def _price_steps(feeds: Feeds, phase: float) -> Conditions:
    return Conditions(feeds.nominal, (1.0, 1.2, 0.8)[int(3 * phase)])


def _random_steps(what: str, *, feed: bool, prices: bool) -> Scenario:
    """The first step is nominal. Every run has the same steps, so that runs can be compared."""

    @cache
    def at_step(feeds: Feeds, step: int) -> Conditions:
        conditions = Conditions(feeds.nominal)
        if step and feed:
            conditions = random_feed(conditions, feeds, random.Random(f"feed {step}"))
        if step and prices:
            conditions = random_prices(conditions, random.Random(f"prices {step}"))
        return conditions

    def at_phase(feeds: Feeds, phase: float) -> Conditions:
        # Rounding in the phase must not make a step one evaluation late.
        return at_step(feeds, int(_RANDOM_STEPS * phase + 1e-9) % _RANDOM_STEPS)

    summary = f"{what} every {_MOVES_PER_RANDOM_STEP} settling times"
    return Scenario(summary, at_phase, moves=_RANDOM_STEPS * _MOVES_PER_RANDOM_STEP)


SCENARIOS = {
    "steady": Scenario("nothing changes", _steady),
    "feed-steps": Scenario("the feed is low, then high, then in between", _feed_steps),
    "feed-ramp": Scenario("the feed ramps from low to high and back", _feed_ramp),
    "feed-cycle": Scenario("the feed follows a sine between low and high", _feed_cycle),
    "price-steps": Scenario("the main price is as usual, then 20% up, then 20% down", _price_steps),
    "random-feed": _random_steps("a new feed", feed=True, prices=False),
    "random-prices": _random_steps("new prices", feed=False, prices=True),
    "random-both": _random_steps("a new feed and new prices", feed=True, prices=True),
}
