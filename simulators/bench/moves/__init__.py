"""The `moves` suite: plants on which every move is dear, with feed and prices that change."""

from simulators.bench.moves.suite import run

__all__ = ["run"]
