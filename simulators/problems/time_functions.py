"""Time functions T(t): how the parameter of a structure function evolves."""

import math
from dataclasses import dataclass
from typing import Protocol


class TimeFunction(Protocol):
    """T(t). Its `str` is its formula."""

    def __call__(self, t: float, /) -> float: ...


@dataclass(frozen=True)
class Linear:
    rate: float

    def __call__(self, t: float) -> float:
        return self.rate * t

    def __str__(self) -> str:
        return f"linear: {self.rate:g} t"


@dataclass(frozen=True)
class Bouncing:
    """T = t until it meets `high`, then back and forth, so that the optimum never leaves the box."""

    low: float
    high: float

    def __call__(self, t: float) -> float:
        span = self.high - self.low
        return self.high - abs((t - self.low) % (2 * span) - span)

    def __str__(self) -> str:
        return f"linear: t, bouncing in {self.low:g}..{self.high:g}"


@dataclass(frozen=True)
class Periodic:
    amplitude: float
    rate: float
    phase: float = 0.0

    def __call__(self, t: float) -> float:
        return self.amplitude * math.cos(self.rate * t + self.phase)

    def __str__(self) -> str:
        amplitude = "" if self.amplitude == 1 else f"{self.amplitude:g} "
        rate = "" if self.rate == 1 else f"{self.rate:g} "
        phase = f" + {self.phase:g}" if self.phase else ""
        return f"periodic: {amplitude}cos({rate}t{phase})"


@dataclass(frozen=True)
class Wandering:
    """Swings between 0 and 1 and never repeats, since its two rates have an irrational ratio."""

    rate: float

    def __call__(self, t: float) -> float:
        return math.sin(self.rate * t + math.sin(math.sqrt(2) * self.rate * t)) ** 2

    def __str__(self) -> str:
        return f"non-linear: sin²({self.rate:g} t + sin({self.rate:g} √2 t))"
