import numpy as np
import pytest

from rto_service.optimizers import make_optimizer
from tests.optimizers.driving import bowl, drive, unit


def orbit(k):
    return 0.5 + 0.25 * np.sin(k / 80 + np.array([0, 2]))


def orbiting(x, k):
    return bowl(orbit(k))(x)


def test_the_fit_is_far_closer_than_the_best_recent_reading():
    def error(estimator):
        optimizer, total = unit(estimator=estimator), 0
        for first in range(0, 600, 50):
            drive(optimizer, orbiting, 50, noise=0.05, first=first)
            total += orbiting(optimizer.estimate.x, first + 49) * (first > 50)
        return total

    assert error("fitted") < error("best-recent") / 10


def test_best_recent_forgets_an_old_best():
    optimizer = unit(estimator="best-recent")
    optimizer.observe([0.9, 0.9], -100.0)
    drive(optimizer, bowl([0.2, 0.2]), 39)
    assert optimizer.estimate.value == -100
    drive(optimizer, bowl([0.2, 0.2]), 1)
    assert optimizer.estimate.value >= 0


@pytest.mark.parametrize("freak", [-5.0, -1e9, 1e300])
@pytest.mark.parametrize("place", [[0.9, 0.1], [0.32, 0.6]])
def test_one_freak_reading_does_not_move_it(freak, place):
    optimizer = unit()
    drive(optimizer, bowl([0.3, 0.6]), 300, noise=0.05)
    optimizer.observe(place, freak)
    assert optimizer.estimate.x == pytest.approx([0.3, 0.6], abs=0.005)
    assert optimizer.estimate.value == pytest.approx(0, abs=0.1)


def test_its_value_is_not_the_luckiest_reading():
    optimizer = unit()
    drive(optimizer, bowl([0.3, 0.6]), 500, noise=2)
    assert min(reading.cost for reading in optimizer.memory()) < -3
    assert optimizer.estimate.value == pytest.approx(0, abs=1.2)


@pytest.mark.parametrize("seed", range(3))
def test_it_leaves_the_old_optimum_soon_after_a_jump(seed):
    optimizer = unit(seed=seed)
    drive(optimizer, bowl([0.3, 0.3]), 400, noise=0.05)
    drive(optimizer, lambda x, k: 50 + bowl([0.6, 0.5])(x), 40, noise=0.05)
    assert optimizer.estimate.x == pytest.approx([0.6, 0.5], abs=0.03)
    assert optimizer.estimate.value == pytest.approx(50, abs=0.5)


def test_it_moves_to_a_rival_that_takes_over():
    def wells(x, k):
        return min(bowl([0.2, 0.3])(x), bowl([0.8, 0.7])(x) + 5 - k / 100)

    optimizer = unit(start=[0.2, 0.3])
    drive(optimizer, wells, 400, noise=0.05)
    assert optimizer.estimate.x == pytest.approx([0.2, 0.3], abs=0.03)
    drive(optimizer, wells, 500, noise=0.05, first=400)
    assert optimizer.estimate.x == pytest.approx([0.8, 0.7], abs=0.03)


def test_a_slope_is_not_followed_far_past_the_readings():
    optimizer = unit()
    for x in np.random.default_rng(0).uniform(0.49, 0.51, (100, 2)):
        optimizer.observe(x, x.sum())
    assert optimizer.estimate.x == pytest.approx([0.49, 0.49], abs=0.015)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spread", [0.0, 1e-12, 0.3])
def test_flat_costs_at_one_instant_give_a_plain_answer(spread):
    optimizer = unit()
    for x in 0.5 + spread * np.random.default_rng(0).uniform(-1, 1, (60, 2)):
        optimizer.observe(x, 7.0, time=5.0, margins=[0.0])
    assert (optimizer.estimate.value, optimizer.estimate.feasible) == (pytest.approx(7), True)
    assert optimizer.estimate.x == pytest.approx([0.5, 0.5], abs=spread + 1e-9)


@pytest.mark.parametrize("gap", [2e-4, 3600])
def test_real_uneven_times_are_used(gap):
    optimizer, rng = unit(), np.random.default_rng(0)
    for moment in rng.exponential(1, 300).cumsum():
        trial = optimizer.ask()
        optimizer.tell(trial, orbiting(trial.x, moment), time=1.8e9 + gap * moment)
    assert optimizer.estimate.x == pytest.approx(orbit(moment), abs=0.003)


def test_a_long_pause_loses_nothing():
    optimizer = unit()
    drive(optimizer, bowl([0.3, 0.6]), 300, noise=0.05)
    optimizer.observe([0.9, 0.9], bowl([0.3, 0.6])(np.array([0.9, 0.9])), time=1e6)
    assert optimizer.estimate.x == pytest.approx([0.3, 0.6], abs=0.01)


def replayed(old, name, bounds):
    new = make_optimizer(name, bounds)
    for reading in old.memory():
        new.observe(reading.x, reading.cost, time=reading.time, margins=reading.margins)
    return new


def test_a_bounded_memory_brings_a_new_optimizer_to_the_same_estimate():
    old = unit()
    drive(old, orbiting, 2000, noise=0.05)
    assert [reading.time for reading in old.memory()] == list(range(1800, 2000))
    assert replayed(old, "nelder-mead", [(0, 1)] * 2).estimate.x == pytest.approx(old.estimate.x)


def test_narrower_bounds_keep_what_is_known():
    old = unit()
    drive(old, bowl([0.3, 0.6]), 300)
    estimate = replayed(old, "dhciac-track", [(0.4, 1), (0, 1)]).estimate
    assert estimate.x == pytest.approx([0.4, 0.6], abs=0.005)
    assert estimate.value == pytest.approx(1, abs=0.05)


def test_it_improves_on_the_best_reading_in_a_hundred_variables():
    optimizer, cost = unit(n=100), bowl([0.5] * 100)
    for x in np.random.default_rng(0).uniform(0, 1, (300, 100)):
        optimizer.observe(x, cost(x))
    assert cost(optimizer.estimate.x) < min(reading.cost for reading in optimizer.memory())
