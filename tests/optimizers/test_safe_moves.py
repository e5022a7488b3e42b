import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rto_service.optimizers import make_optimizer
from tests.optimizers.driving import FROM_THE_PAPER, bowl, drive, unit

every_algorithm = pytest.mark.parametrize("name", FROM_THE_PAPER)
number = st.floats(allow_nan=False, allow_infinity=False) | st.sampled_from([0.0, 1.0, -1.0])
event = st.tuples(st.sampled_from(["read", "read", "round", "fail", "pushed"]), number, number, number)


@pytest.mark.filterwarnings("error")
@settings(max_examples=30)
@given(st.sampled_from(FROM_THE_PAPER), st.integers(0, 99), st.lists(event, min_size=20, max_size=60))
def test_no_readings_break_the_bounds_or_the_step_limit(name, seed, events):
    low, high, step, plant = np.array([3, 70]), np.array([7, 100]), np.array([0.2, 1.5]), np.array([4.0, 80])
    optimizer = make_optimizer(name, [(3, 7), (70, 100)], start=plant, max_step=step, seed=seed)
    for what, cost, margin, time in events:
        trial = optimizer.ask()
        assert ((low <= trial.x) & (trial.x <= high)).all()
        assert (np.abs(trial.x - plant) <= step + 1e-9).all()
        if what in ("fail", "pushed"):
            optimizer.tell(trial, None)
        else:
            plant = trial.x.round(1) if what == "round" else trial.x
            optimizer.tell(trial, cost, margins=[margin], time=time, x=plant)
        if what == "pushed":
            plant = low + high - plant
            optimizer.observe(plant, cost, margins=[margin], time=time)
    if estimate := optimizer.estimate:
        assert ((low <= estimate.x) & (estimate.x <= high)).all()
        assert np.isfinite(estimate.value)


def test_a_far_point_is_reached_in_steps_that_are_all_used():
    optimizer = unit(n=1, start=[1.0], max_step=0.25)
    optimizer.observe([0.0], 9.0)
    assert drive(optimizer, bowl([0.5]), 4).ravel().tolist() == [0.25, 0.5, 0.75, 1.0]
    assert [reading.cost for reading in optimizer.memory()] == [9.0, 6.25, 0.0, 6.25, 25.0]


def test_a_walk_is_given_up_when_it_breaks_a_limit():
    optimizer = unit(n=1, start=[1.0], max_step=0.1)
    optimizer.observe([0.0], 9.0, margins=[0.25])
    points = drive(optimizer, bowl([0.0]), 150, margins=lambda x: [0.25 - x[0]])
    assert points[:3].ravel() == pytest.approx([0.1, 0.2, 0.3])
    assert points.max() < 0.6


def test_a_walk_ends_even_if_the_plant_never_arrives():
    optimizer = unit(n=1, start=[1.0], max_step=0.1)
    optimizer.observe([0.5], 1.0)
    asked = []
    for _ in range(100):
        asked.append(trial := optimizer.ask())
        optimizer.tell(trial, 1.0, x=[0.5])
    assert any(trial.x[0] < 0.5 for trial in asked)


@every_algorithm
def test_the_estimate_is_the_best_point_that_keeps_the_limits(name):
    def margins(x):  # in very different units
        return [1e4 * (0.25 - x @ x), 1e-3 * (0.3 - x[0])]

    optimizer = unit(name, start=[0.1, 0.1], max_step=0.05)
    points = drive(optimizer, bowl([0.9, 0.9]), 400, margins=margins, noise=0.05)
    assert optimizer.estimate.feasible
    assert min(margins(optimizer.estimate.x)) >= 0
    assert optimizer.estimate.x == pytest.approx([0.3, 0.4], abs=0.01)
    assert np.linalg.norm(points, axis=1).max() < 0.75


@every_algorithm
def test_a_start_past_a_limit_first_seeks_a_point_that_keeps_it(name):
    optimizer = unit(name, start=[0.9, 0.9], max_step=0.05)
    drive(optimizer, bowl([1, 1]), 3, margins=lambda x: [0.5 - x[0]])
    assert not optimizer.estimate.feasible
    drive(optimizer, bowl([1, 1]), 100, margins=lambda x: [0.5 - x[0]])
    assert optimizer.estimate.feasible
    assert optimizer.estimate.x[0] <= 0.5


@pytest.mark.parametrize("estimator", ["fitted", "best-recent"])
def test_when_no_point_keeps_the_limits_the_estimate_says_so_and_is_the_nearest(estimator):
    optimizer = unit(estimator=estimator)
    drive(optimizer, bowl([1, 1]), 100, margins=lambda x: [1.0])
    drive(optimizer, bowl([1, 1]), 400, margins=lambda x: [-1 - bowl([0.2, 0.3])(x)])
    assert not optimizer.estimate.feasible
    assert optimizer.estimate.x == pytest.approx([0.2, 0.3], abs=0.1)
