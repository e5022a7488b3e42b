import math

import numpy as np
import pytest

from simulators.bench import drift_problems
from simulators.bench.drift_problems import PROBLEMS
from simulators.bench.scenario import of_function
from simulators.problem import margins
from simulators.problems import FUNCTIONS


def assert_nothing_beats_the_optimum(scenario, k):
    low, high = np.transpose(scenario.bounds)
    best, rng = scenario.optimum(k), np.random.default_rng(k)
    assert np.all((low <= best.x) & (best.x <= high))
    assert scenario.evaluate(best.x, k).value == pytest.approx(best.value)
    near = np.clip(best.x + 0.01 * (high - low) * rng.standard_normal((60, len(low))), low, high)
    for x in np.vstack([near, rng.uniform(low, high, (60, len(low)))]).tolist():
        answer = scenario.evaluate(x, k)
        assert answer.value + scenario.penalty(margins(scenario.limits, answer)) >= best.value


@pytest.mark.parametrize("name", PROBLEMS)
def test_no_point_beats_the_stated_optimum_not_even_by_breaking_a_limit(name):
    scenario = drift_problems.build(name, seed=3, evaluations=1000)
    for k in (0, 125, 375, 999):
        assert_nothing_beats_the_optimum(scenario, k)


def test_breaking_the_moving_limit_never_pays():
    scenario = of_function(FUNCTIONS["CPL"], [0, 15, 31, 45])
    for k in range(4):
        assert_nothing_beats_the_optimum(scenario, k)


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_optimum_moves(name):
    scenario = drift_problems.build(name, seed=3, evaluations=1000)
    assert scenario.error(scenario.optimum(0).x, 370) > 0


def test_a_bowl_has_the_stated_path_and_curvatures():
    bowl = drift_problems.build("bowl-5", seed=1, evaluations=1000)
    centre = np.array(bowl.optimum(100).x)
    assert centre == pytest.approx(
        [0.5 + 0.25 * math.sin(2 * math.pi * 100 / 1250 + 2 * i) for i in range(5)]
    )
    trace_of_hessian = sum(bowl.error(centre + axis, 100) for axis in np.eye(5))
    assert trace_of_hessian == pytest.approx(np.geomspace(20, 200, 5).sum())


def test_the_rival_peak_takes_over_half_way():
    rival = drift_problems.build("rival-peak", seed=0, evaluations=1000)
    assert math.dist(rival.optimum(498).x, rival.optimum(499).x) < 0.01
    assert math.dist(rival.optimum(499).x, rival.optimum(501).x) > 0.4


def test_the_seed_alone_picks_the_jumps():
    first, again, other = (drift_problems.build("jumps", seed, 1000).optimum(700) for seed in (1, 1, 2))
    assert first == again != other


def test_each_percent_past_a_limit_costs_two():
    reactor = drift_problems.build("reactor-limits", seed=0, evaluations=1)
    assert reactor.penalty([0.01, 0.02]) == 0
    assert reactor.penalty([-0.0012, -0.0016]) == pytest.approx(2 * (1 + 2))
