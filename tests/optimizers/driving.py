"""Loops that drive an optimizer against a function of place and time."""

import numpy as np

from rto_service.optimizers import ALGORITHMS, make_optimizer

FROM_THE_PAPER = [name for name in ALGORITHMS if name not in ("dhciac-predict", "plant-model")]


def unit(name="dhciac-track", n=2, seed=1, **settings):
    return make_optimizer(name, [(0, 1)] * n, seed=seed, **settings)


def bowl(centre):
    return lambda x, k=0: 100 * float(np.sum((x - np.asarray(centre)) ** 2))


def drive(optimizer, cost, count, *, margins=None, noise=0.0, first=0):
    """The points that were tried."""
    rng = np.random.default_rng(first)
    points = []
    for k in range(first, first + count):
        trial = optimizer.ask()
        reading = cost(trial.x, k) + noise * rng.normal()
        optimizer.tell(trial, reading, margins=margins(trial.x) if margins else None)
        points.append(trial.x)
    return np.array(points)


def answer(search, cost, reading_of):
    """Runs a local search to its end; returns its points and its result."""
    points = [next(search)]
    try:
        while True:
            points.append(search.send(reading_of(points[-1], cost(points[-1]))))
    except StopIteration as end:
        return np.array(points), end.value
