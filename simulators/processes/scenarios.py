"""Disturbances: how a reactor's feed and its product's price change with time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple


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
    """The feeds that a reactor meets."""

    nominal: float
    low: float
    between: float
    high: float


@dataclass(frozen=True)
class Scenario:
    """Conditions at each phase of a period, from 0 to 1. Every scenario repeats."""

    summary: str
    at_phase: Callable[[Feeds, float], Conditions]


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


SCENARIOS = {
    "steady": Scenario("nothing changes", _steady),
    "feed-steps": Scenario("the feed is low, then high, then in between", _feed_steps),
    "feed-ramp": Scenario("the feed ramps from low to high and back", _feed_ramp),
    "feed-cycle": Scenario("the feed follows a sine between low and high", _feed_cycle),
    "price-steps": Scenario("the product's price is as usual, then 20% up, then 20% down", _price_steps),
}
