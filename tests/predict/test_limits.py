import numpy as np
import pytest

from tests.predict.plant import bowl, drive, orbit, predictor

BEYOND = bowl([0.9, 0.9])


def disc(x, _t):
    return [0.16 - float(np.sum((x - 0.3) ** 2))]


def test_it_nears_a_curved_limit_from_inside_and_rides_along_it():
    run = drive(predictor(start=[0.2, 0.4], max_step=0.05), BEYOND, 200, noise=0.05, margins=disc)
    assert min(disc(x, 0)[0] for x in run.tried) > -0.008
    assert run.estimates[-1].feasible
    np.testing.assert_allclose(run.estimates[-1].x, 0.3 + 0.4 / np.sqrt(2), atol=0.02)


def test_a_start_past_a_limit_is_flagged_and_then_left():
    run = drive(predictor(start=[0.95, 0.9]), BEYOND, 60, noise=0.05, margins=disc)
    assert not run.estimates[0].feasible
    assert run.estimates[-1].feasible
    assert disc(run.estimates[-1].x, 0)[0] >= 0


def test_when_a_limit_jumps_the_plant_is_back_inside_within_ten_moves():
    def wall(x, t):
        return [(0.7 if t < 100 else 0.5) - x[0]]

    run = drive(predictor(start=[0.5, 0.7], max_step=0.05), BEYOND, 160, noise=0.05, margins=wall)
    assert max(x[0] for x in run.tried[110:]) < 0.505
    np.testing.assert_allclose(run.estimates[-1].x, [0.5, 0.9], atol=0.03)


def test_when_no_point_keeps_the_limit_the_estimate_is_the_nearest_and_says_so():
    run = drive(predictor(explore=0), BEYOND, 100, margins=lambda x, t: [disc(x, t)[0] - 1])
    assert not run.estimates[-1].feasible
    np.testing.assert_allclose(run.estimates[-1].x, 0.3, atol=0.03)


@pytest.mark.parametrize("margin", [0.0, 2.0])
def test_a_margin_that_never_changes_is_no_obstacle(margin):
    run = drive(predictor(explore=0), BEYOND, 60, margins=lambda _x, _t: [margin])
    assert run.estimates[-1].feasible
    np.testing.assert_allclose(run.estimates[-1].x, 0.9, atol=0.01)


def test_under_step_limits_it_keeps_up_while_it_explores():
    cost = bowl(lambda t: orbit(t / 2))
    run = drive(predictor(start=[0.5, 0.5], max_step=[0.05, 0.1]), cost, 400, noise=0.05)
    assert (np.abs(np.diff(run.tried, axis=0)) <= np.array([0.05, 0.1]) + 1e-9).all()
    assert run.regrets(cost)[100:].max() > 5
    assert run.errors(cost)[100:].mean() < 0.1
