"""A plant on the unit box for dhciac-predict to drive, and the record of a run."""

from dataclasses import dataclass, field

import numpy as np

from rto_service.optimizers import make_optimizer


def predictor(n=2, *, seed=1, **settings):
    return make_optimizer("dhciac-predict", [(0, 1)] * n, seed=seed, **settings)


def bowl(centre):
    """`centre` is a point, or a function of time that gives one."""
    at = centre if callable(centre) else lambda _t: centre
    return lambda x, t: 100 * float(np.sum((x - np.asarray(at(t))) ** 2))


def orbit(t):
    return 0.5 + 0.25 * np.array([np.sin(t / 80), np.cos(t / 80)])


def two_wells(depths):
    def cost(x, t):
        distances = np.linalg.norm(x - np.array([[0.25, 0.25], [0.75, 0.75]]), axis=1)
        return -float(np.max(np.asarray(depths(t)) * np.exp(-((distances / 0.2) ** 2))))

    return cost


@dataclass
class Run:
    tried: list = field(default_factory=list)
    estimates: list = field(default_factory=list)
    times: list = field(default_factory=list)

    def errors(self, cost):
        return np.array([cost(each.x, t) for each, t in zip(self.estimates, self.times, strict=True)])

    def regrets(self, cost):
        return np.array([cost(x, t) for x, t in zip(self.tried, self.times, strict=True)])


def drive(optimizer, cost, times, *, noise=0.0, margins=None):
    rng, run = np.random.default_rng(7), Run()
    for t in range(times) if isinstance(times, int) else times:
        trial = optimizer.ask()
        kept = margins(trial.x, t) if margins else None
        optimizer.tell(trial, cost(trial.x, t) + noise * rng.normal(), time=t, margins=kept)
        run.tried.append(trial.x)
        run.estimates.append(optimizer.estimate)
        run.times.append(t)
    return run
