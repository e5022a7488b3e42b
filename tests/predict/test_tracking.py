import numpy as np
import pytest

from tests.predict.plant import bowl, drive, orbit, predictor


def test_a_moving_optimum_is_followed_to_well_under_the_noise_and_cheaply():
    cost = bowl(orbit)
    run = drive(predictor(explore=0), cost, 300, noise=0.05)
    assert run.errors(cost)[80:].mean() < 0.02
    assert run.regrets(cost)[80:].mean() < 0.2


def test_probes_widen_with_the_noise():
    cost = bowl([0.4, 0.6])
    quiet, loud = (drive(predictor(explore=0), cost, 150, noise=noise) for noise in (0.001, 1.0))
    assert loud.regrets(cost)[100:].mean() > 100 * quiet.regrets(cost)[100:].mean()


def test_probes_stretch_along_a_narrow_valley():
    def valley(x, _t):
        return 500 * (x[0] - x[1]) ** 2 + 5 * (x[0] + x[1] - 1) ** 2

    tried = np.array(drive(predictor(explore=0), valley, 200, noise=0.05).tried[150:])
    assert np.std(tried.sum(axis=1)) > 4 * np.std(tried[:, 0] - tried[:, 1])


def test_a_jump_is_caught_up_with_in_twenty_readings():
    cost = bowl(lambda t: [0.3, 0.3] if t < 100 else [0.7, 0.55])
    assert drive(predictor(explore=0), cost, 140, noise=0.05).errors(cost)[120:].max() < 0.3


@pytest.mark.parametrize("freak", [-1e300, -5.0, 1e6])
def test_one_freak_reading_does_not_move_the_estimate(freak):
    cost = bowl([0.4, 0.6])
    run = drive(predictor(explore=0), lambda x, t: freak if t == 70 else cost(x, t), 110, noise=0.05)
    assert run.errors(cost)[70:].max() < 0.05
    assert max(abs(each.value) for each in run.estimates[70:]) < 0.2


def test_uneven_times_and_a_long_pause_are_followed():
    times = np.cumsum(np.random.default_rng(0).exponential(1.0, 260))
    times[170:] += 1e6
    cost = bowl(orbit)
    errors = drive(predictor(explore=0), cost, times, noise=0.05).errors(cost)
    assert errors[80:170].mean() < 0.03
    assert errors[220:].mean() < 0.1


def test_units_of_cost_margin_and_time_change_no_trial():
    def tried(gain, offset, margin_gain, tick, origin):
        cost = bowl(lambda t: orbit((t - origin) / tick))
        return drive(
            predictor(start=[0.3, 0.3]),
            lambda x, t: gain * cost(x, t) + offset,
            origin + tick * np.arange(30),
            noise=0.05 * gain,
            margins=lambda x, _t: [margin_gain * (0.6 - x[1])],
        ).tried

    np.testing.assert_allclose(tried(1e-7, -3e-4, 1e5, 0.25, 1.8e9), tried(1, 0, 1, 1, 0), atol=1e-4)


def test_the_published_uncertainty_covers_the_truth_and_is_not_idle():
    run = drive(predictor(explore=0), bowl(orbit), 300, noise=0.2)
    later = list(zip(run.estimates, run.times, strict=True))[80:]
    misses = np.array([np.abs(each.x - orbit(t)) / each.x_sd for each, t in later])
    assert np.mean(misses < 3) > 0.85
    assert np.median(misses) > 0.3
    assert np.mean([abs(each.value) < 3 * each.value_sd for each, _ in later]) > 0.85


def test_trials_in_flight_may_fail_and_return_in_any_order():
    optimizer, cost, rng, out = predictor(), bowl(orbit), np.random.default_rng(0), []
    for t in range(300):
        out += [optimizer.ask() for _ in range(12 - len(out))]
        trial = out.pop(rng.integers(len(out)))
        optimizer.tell(trial, None if rng.random() < 0.2 else cost(trial.x, t) + 0.05 * rng.normal(), time=t)
    assert cost(optimizer.estimate.x, 299) < 0.1


def test_it_leaves_a_start_around_which_every_reading_fails():
    def cost(x, t):
        return np.nan if np.abs(x - 0.5).max() < 0.15 else bowl([0.9, 0.8])(x, t)

    optimizer = predictor(start=[0.5, 0.5], explore=0)
    drive(optimizer, cost, 100)
    np.testing.assert_allclose(optimizer.estimate.x, [0.9, 0.8], atol=0.01)


@pytest.mark.parametrize(("n", "readings"), [(1, 40), (30, 300), (100, 450)])
def test_few_and_many_variables_get_most_of_the_way(n, readings):
    cost = bowl(np.linspace(0.2, 0.7, n))
    errors = drive(predictor(n, start=[0.5] * n, explore=0), cost, readings, noise=0.01).errors(cost)
    assert errors[-1] < 0.05 * errors[0]


def test_an_optimum_in_a_corner_is_reached_exactly():
    optimizer = predictor(4)
    drive(optimizer, lambda x, _t: float(x @ [1, -2, 3, -4]), 100, noise=0.01)
    np.testing.assert_allclose(optimizer.estimate.x, [0, 1, 0, 1], atol=1e-6)


def test_a_flat_cost_gives_a_plain_answer():
    assert drive(predictor(), lambda _x, _t: 5.0, 40).estimates[-1].value == 5.0


def test_probes_stay_wider_than_the_plants_rounding():
    optimizer, cost = predictor(explore=0), bowl(lambda t: orbit(t / 10))
    for t in range(200):
        applied = np.round((trial := optimizer.ask()).x / 0.04) * 0.04
        optimizer.tell(trial, cost(applied, t), x=applied)
        assert t < 50 or cost(optimizer.estimate.x, t) < 0.02
