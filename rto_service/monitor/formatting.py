"""Numbers as people read them."""

import math

from rto_service.protocol import LoopInfo

NOTHING = "–"
MAX_SHOWN = 200  # characters of a name


def number(value: float, scale: float = 0.0) -> str:
    """Five significant digits of `scale`, or of the value itself, so that a moving number holds its width."""
    if not math.isfinite(value):
        return NOTHING
    size = scale if 0 < scale < math.inf else abs(value)
    if size == 0:
        return "0"
    if not 1e-4 <= size < 1e9 or abs(value) >= 1e12:
        return f"{value:.5g}"
    return f"{value:z.{max(0, 4 - math.floor(math.log10(size)))}f}"


def quantity(info: LoopInfo | None, name: str, value: float) -> tuple[str, str]:
    """A variable's value, with the digits that suit its range, and its unit."""
    if variable := info and info.variables.get(name):
        return number(value, variable.high - variable.low), variable.unit or ""
    return number(value), ""


def describe(info: LoopInfo) -> str:
    return f"{info.goal} {info.plant[:MAX_SHOWN]} with {info.algorithm[:MAX_SHOWN]}"


def percent(share: float) -> str:
    if not math.isfinite(share):
        return NOTHING
    return f"{100 * share:.0f}%" if 1 <= abs(share) < 1e4 else f"{100 * share:.3g}%"


def duration(seconds: float) -> str:
    if seconds < 10:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes == 0:
        return f"{rest} s"
    if minutes < 60:
        return f"{minutes} min {rest} s"
    hours, minutes = divmod(minutes, 60)
    return f"{hours} h {minutes} min" if hours < 48 else f"{hours // 24:,} d {hours % 24} h"


def rate(per_second: float) -> str:
    for unit, seconds in (("s", 1), ("min", 60), ("h", 3600), ("d", 86400)):
        count = per_second * seconds
        if count >= 0.95 or unit == "d":
            break
    return f"{count:,.0f}/{unit}" if count >= 10 else f"{count:.1f}/{unit}"


def gain(value: float, start_value: float, goal: str) -> tuple[str, str]:
    """How much better than the start a value is: the amount, and the share unless they straddle 0."""
    amount = value - start_value if goal == "maximize" else start_value - value
    sign = "+" if amount > 0 else ""
    has_share = start_value != 0 and value * start_value >= 0
    return sign + number(amount), sign + percent(amount / abs(start_value)) if has_share else ""
