"""Small plants, and a driver for them."""

from itertools import pairwise

import numpy as np

from rto_service import PlantOptimizer


def box(step=0.1, **starts):
    return {name: {"low": 0, "high": 1, "start": start, "max_step": step} for name, start in starts.items()}


def bowl(x, a=0.3, b=0.6):
    return {"y": (x["a"] - a) ** 2 + (x["b"] - b) ** 2}


def on_bowl(**more):
    return PlantOptimizer(**{"variables": box(a=0.6, b=0.3), "objective": "y", "seed": 1} | more)


def drive(optimizer, plant, moves, conditions=None, noise=0.0, seed=0):
    """The setpoints asked for, in order."""
    rng, asked, conditions = np.random.default_rng(seed), [], conditions or {}
    for _ in range(moves):
        asked.append(x := optimizer.ask(conditions))
        measured = {name: value + noise * rng.normal() for name, value in plant(x | conditions).items()}
        optimizer.tell(x | conditions | measured)
    return asked


def changes(asked):
    return sum(a != b for a, b in pairwise(asked))


def near(x, tolerance=0.02, **expected):
    return all(abs(x[name] - value) <= tolerance for name, value in expected.items())
