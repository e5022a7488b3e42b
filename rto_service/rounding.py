"""Setpoints with a fixed number of decimals. In decimal arithmetic, since 80.1 - 80 is over 0.1 in floats."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

SMALLEST_STEP = 1e-9  # of the range


def exact(number: float) -> Decimal:
    """The number as a person reads it."""
    return Decimal(repr(number))


def round_up(number: Decimal, decimals: int) -> float:
    return float(number.scaleb(decimals).to_integral_value(ROUND_CEILING).scaleb(-decimals))


def round_down(number: Decimal, decimals: int) -> float:
    return float(number.scaleb(decimals).to_integral_value(ROUND_FLOOR).scaleb(-decimals))


def check_resolution(low: float, high: float, max_step: float | None, decimals: int | None) -> None:
    if max_step is not None and max_step < SMALLEST_STEP * (high - low):
        raise ValueError(f"max_step ({max_step:g}) is too small to cross the range")
    if decimals is None:
        return
    if round_up(exact(low), decimals) > high:
        raise ValueError(f"no number with {decimals} decimals lies between low ({low:g}) and high ({high:g})")
    if max_step is not None and exact(max_step).scaleb(decimals) < 1:
        raise ValueError(f"max_step ({max_step:g}) is less than the smallest change with {decimals} decimals")


def as_text(number: float, decimals: int | None) -> str:
    """Never with an exponent or as -0, which some controllers cannot read."""
    return f"{exact(number + 0.0):f}" if decimals is None else f"{number + 0.0:.{decimals}f}"
