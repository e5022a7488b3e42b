"""One run on one of the paper's thirty problems: a function at a speed."""

from itertools import islice

import numpy as np

from simulators.bench import ours, peers, statistics
from simulators.bench.run import Trace, run
from simulators.bench.scenario import of_function
from simulators.bench.scores import Outcome
from simulators.problems import FUNCTIONS, times

IN_POSITION, IN_VALUE = "shortest distance in position", "shortest distance in value"
FINAL_ERROR = "error of the last estimate"


def trace(function: str, speed: str, name: str, seed: int, evaluations: int, every: int = 1) -> Trace:
    scenario = of_function(FUNCTIONS[function], list(islice(times(speed, seed=seed), evaluations)))
    contender = peers.contender(name, {}, 1.0) if name == peers.RANDOM else ours.contender(name)
    return run(scenario, contender, seed=seed, evaluations=evaluations, every=every)


def shortest_distances(problem: str, name: str, seed: int, evaluations: int) -> dict[str, Outcome]:
    """The paper's measure, read both ways: how near any evaluated point came to its moment's optimum."""
    function, speed = problem.split("-", 1)
    run = trace(function, speed, name, seed, evaluations, every=evaluations)
    distances = np.array([run.scenario.optimum(k).distance(x) for k, x in enumerate(run.points)])
    outcomes = {FINAL_ERROR: Outcome.of(run.tracking_error())}
    for score, errors in ((IN_POSITION, distances), (IN_VALUE, run.regret())):
        so_far = np.minimum.accumulate(errors)
        outcomes[score] = Outcome(float(so_far[-1]), statistics.thin(so_far, points=25))
    return outcomes
