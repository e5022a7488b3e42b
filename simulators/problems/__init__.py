"""Dynamic test functions with their true optima, and the speeds at which they run. No I/O."""

from simulators.problems.functions import FUNCTIONS, Function, find_function
from simulators.problems.speeds import SPEEDS, rounds, times

__all__ = ["FUNCTIONS", "SPEEDS", "Function", "find_function", "rounds", "times"]
