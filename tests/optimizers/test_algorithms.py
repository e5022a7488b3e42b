"""What every algorithm of the paper promises."""

import numpy as np
import pytest

from tests.optimizers.driving import FROM_THE_PAPER, bowl, drive, unit

pytestmark = pytest.mark.parametrize("name", FROM_THE_PAPER)


def test_it_finds_the_optimum_of_one_variable(name):
    optimizer = unit(name, n=1)
    drive(optimizer, bowl([0.3]), 200)
    assert optimizer.estimate.x == pytest.approx([0.3], abs=0.005)


def test_it_gets_most_of_the_way_in_thirty_variables(name):
    optimizer, cost = unit(name, n=30, start=[0.5] * 30), bowl([0.3] * 30)
    drive(optimizer, cost, 2000)
    assert cost(optimizer.estimate.x) < 0.25 * cost(np.full(30, 0.5))


def test_its_own_trials_reach_a_corner(name):
    optimizer = unit(name, n=3)
    points = drive(optimizer, lambda x, k: x[0] - x[1] + x[2], 700)
    assert ((points >= 0) & (points <= 1)).all()
    assert np.abs(points - [0, 1, 0]).max(axis=1).min() < 0.01
    assert optimizer.estimate.x == pytest.approx([0, 1, 0], abs=0.001)


def test_it_follows_a_moving_noisy_optimum(name):
    optimizer = unit(name)
    drive(optimizer, lambda x, k: bowl([0.2 + k / 1000, 0.5])(x), 600, noise=0.05)
    assert optimizer.estimate.x == pytest.approx([0.8, 0.5], abs=0.03)


@pytest.mark.parametrize(("scale", "offset"), [(1e-4, 0), (1e6, -5e7)])
def test_the_offset_and_scale_of_the_cost_change_nothing(name, scale, offset):
    plain, rescaled, cost = unit(name), unit(name), bowl([0.31, 0.77])
    noise = np.random.default_rng(0).normal(0, 0.05, 300)
    points = drive(plain, lambda x, k: cost(x) + noise[k], 300)
    assert (drive(rescaled, lambda x, k: offset + scale * (cost(x) + noise[k]), 300) == points).all()
    assert rescaled.estimate.x == pytest.approx(plain.estimate.x, abs=1e-4)


def test_reading_the_estimate_changes_no_trial_but_the_seed_does(name):
    def trials(seed, peek):
        optimizer = unit(name, seed=seed)
        for first in range(0, 120, 10):
            yield drive(optimizer, bowl([0.3, 0.3]), 10, margins=lambda x: [x[0] - 0.4], first=first).tolist()
            if peek:
                assert optimizer.estimate is not None

    assert list(trials(1, peek=True)) == list(trials(1, peek=False)) != list(trials(2, peek=False))


@pytest.mark.parametrize("in_flight", [4, 40])
def test_many_trials_may_be_out_return_in_any_order_fail_or_be_lost(name, in_flight):
    optimizer, cost, rng = unit(name), bowl([0.3, 0.6]), np.random.default_rng(0)
    out = [optimizer.ask() for _ in range(in_flight)]
    assert len({tuple(trial.x) for trial in out}) > in_flight // 2
    for _ in range(500):
        trial, fate = out.pop(rng.integers(in_flight)), rng.random()
        if fate > 0.005:
            optimizer.tell(trial, cost(trial.x) if fate > 0.2 else None)
        out.append(optimizer.ask())
    assert optimizer.estimate.x == pytest.approx([0.3, 0.6], abs=0.01)


def test_it_goes_on_after_a_long_run_of_failures(name):
    optimizer = unit(name)
    drive(optimizer, lambda x, k: np.nan, 300)
    drive(optimizer, bowl([0.3, 0.6]), 300)
    assert optimizer.estimate.x == pytest.approx([0.3, 0.6], abs=0.01)
