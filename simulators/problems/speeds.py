"""The paper's three speeds: how time passes from one evaluation to the next."""

import itertools
import random
from collections.abc import Iterator

from rto_service.names import choose

SPEEDS = ("slow", "fast", "pseudo-discrete")

_ROUND_LENGTHS = {"slow": 20, "fast": 1}
# The longest cycle of any time function is 180 ticks, so the state after a jump says nothing of the last.
_JUMP_TICKS = (200, 2000)


def times(speed: str, *, seed: int | None = None, smooth: bool = False) -> Iterator[float]:
    """The time of each evaluation in turn, without end."""
    speed = choose(speed, SPEEDS, "speed")
    if speed in _ROUND_LENGTHS:
        return rounds(_ROUND_LENGTHS[speed], smooth=smooth)
    rng = random.Random(seed)
    jump = rng.uniform if smooth else rng.randint
    return itertools.accumulate((jump(*_JUMP_TICKS) for _ in itertools.count()), initial=0)


def rounds(length: int, *, smooth: bool = False) -> Iterator[float]:
    """A tick every `length` evaluations."""
    return (count / length if smooth else count // length for count in itertools.count())
