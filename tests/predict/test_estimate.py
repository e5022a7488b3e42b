"""The estimate is never an extrapolation that the readings do not back, and it says how sure it is."""

import numpy as np
import pytest

from rto_service.optimizers.predict.estimate import nearest_in_hull
from tests.predict.plant import bowl, drive, predictor

START = np.array([0.75, 0.2])


def cliff(x, _t=0):
    """A gentle slope down to a = 0.49, and a steep wall just beyond."""
    return 2 * x[0] - x[1] / 2 + 3 / (1 + np.exp((x[0] - 0.35) / 0.04))


@pytest.fixture(scope="module", params=[0.1, None])
def cliff_runs(request):
    return [
        drive(predictor(start=START, max_step=request.param, seed=seed), cliff, 40, noise=0.01)
        for seed in range(8)
    ]


def test_the_estimate_stays_off_a_cliff_that_the_probes_run_into(cliff_runs):
    assert max(run.regrets(cliff).max() for run in cliff_runs) > cliff(START) + 0.3
    assert max(run.errors(cliff).max() for run in cliff_runs) <= cliff(START)
    assert np.median([run.errors(cliff)[-1] for run in cliff_runs]) < 0.85


def test_beside_a_cliff_two_standard_deviations_cover_the_truth_without_being_wide(cliff_runs):
    scores = [
        abs(cliff(each.x) - each.value) / each.value_sd for run in cliff_runs for each in run.estimates[2:]
    ]
    assert np.mean(np.array(scores) < 2) >= 0.9
    assert np.median(scores) > 0.2


def test_on_the_way_downhill_the_estimate_is_never_ahead_of_the_readings():
    run = drive(predictor(1, start=[0.05], max_step=0.03, explore=0), lambda x, _t: -x[0], 25, noise=0.001)
    found, furthest = np.array([each.x for each in run.estimates]), np.maximum.accumulate(run.tried)
    assert (found <= furthest + 1e-9).all()
    assert found[-1] > furthest[-1] - 0.05 > 0.4
    assert run.estimates[-1].x_sd > 0.03


def test_a_lucky_first_probe_does_not_replace_the_start():
    optimizer = predictor(start=[0.5, 0.5])
    for cost in (1.0, 0.9, 1.1):
        optimizer.tell(optimizer.ask(), cost)
        assert optimizer.estimate.x.tolist() == [0.5, 0.5]


def test_two_standard_deviations_cover_the_place_of_a_noisy_optimum():
    centre = np.array([0.6, 0.3, 0.7])
    runs = [drive(predictor(3, seed=seed, explore=0), bowl(centre), 80, noise=0.5) for seed in range(4)]
    scores = np.array([np.abs(each.x - centre) / each.x_sd for run in runs for each in run.estimates[10:]])
    assert np.mean(scores < 2) >= 0.9
    assert np.median(scores) > 0.2


@pytest.mark.parametrize(
    ("points", "nearest"),
    [([[1, 1]], [1, 1]), ([[1, -1], [1, 3], [4, 0]], [1, 0]), ([[1, 1], [-2, 1], [0, -1]], [0, 0])],
)
def test_the_nearest_point_of_a_convex_hull(points, nearest):
    assert nearest_in_hull(np.array(points, dtype=float)) == pytest.approx(nearest, abs=0.01)
