import numpy as np
import pytest

from rto_service.errors import UsageError
from tests.predict.plant import bowl, drive, orbit, predictor, two_wells


def restarted(optimizer, **settings):
    new = predictor(seed=2, **settings)
    for reading in optimizer.memory():
        new.observe(reading.x, reading.cost, time=reading.time, margins=reading.margins)
    return new


def has_spot(optimizer, place):
    return any(np.linalg.norm(spot - place) < 0.1 for spot, _ in optimizer.picture().spots)


@pytest.fixture(scope="module")
def knowing_both_wells():
    optimizer = predictor(start=[0.3, 0.3])
    drive(optimizer, two_wells(lambda _t: [10, 7]), 400, noise=0.02)
    return optimizer


def test_it_switches_when_a_rival_takes_over():
    run = drive(predictor(start=[0.3, 0.3]), two_wells(lambda t: [10, 6 + t / 100]), 520, noise=0.02)
    np.testing.assert_allclose(run.estimates[350].x, 0.25, atol=0.03)
    np.testing.assert_allclose(run.estimates[-1].x, 0.75, atol=0.03)


def test_with_explore_at_zero_it_stays_local():
    run = drive(predictor(start=[0.3, 0.3], explore=0), two_wells(lambda _t: [7, 10]), 200, noise=0.02)
    assert np.abs(np.array(run.tried) - 0.25).max() < 0.25


@pytest.mark.parametrize("explore", [0.1, 0.5])
def test_explore_is_the_most_that_is_spent_away_and_much_of_it_is_used(explore):
    run = drive(predictor(start=[0.5, 0.5], explore=explore), bowl([0.5, 0.5]), 400, noise=0.001)
    away = np.mean(np.linalg.norm(np.array(run.tried[20:]) - 0.5, axis=1) > 0.02)
    assert 0.5 * explore < away < 1.1 * explore


@pytest.mark.parametrize("settings", [{"explore": -0.1}, {"explore": 1}, {"explore": np.nan}, {"ants": 3}])
def test_a_wrong_setting_is_refused_by_name(settings):
    with pytest.raises(UsageError, match=next(iter(settings))):
        predictor(**settings)


def test_the_picture_shows_the_ants_and_the_leader_strongest(knowing_both_wells):
    picture = knowing_both_wells.picture()
    assert picture.ants
    assert has_spot(knowing_both_wells, 0.75)
    np.testing.assert_allclose(max(picture.spots, key=lambda spot: spot[1])[0], 0.25, atol=0.02)


@pytest.mark.parametrize("with_start", [True, False])
def test_a_replayed_memory_brings_back_the_estimate_and_the_rivals(knowing_both_wells, with_start):
    old = knowing_both_wells.estimate
    new = restarted(knowing_both_wells, start=old.x if with_start else None)
    np.testing.assert_allclose(new.estimate.x, old.x, atol=0.01)
    assert new.estimate.value == pytest.approx(old.value, abs=0.05)
    assert has_spot(new, 0.75)


def test_after_a_replay_tracking_goes_on_without_a_new_search():
    old, cost = predictor(explore=0), bowl(orbit)
    drive(old, cost, 200, noise=0.05)
    run = drive(restarted(old, start=old.estimate.x, explore=0), cost, range(200, 240), noise=0.05)
    assert run.errors(cost).mean() < 0.05
    assert run.regrets(cost).max() < 1


def test_memory_is_bounded_and_oldest_first(knowing_both_wells):
    times = [reading.time for reading in knowing_both_wells.memory()]
    assert times == sorted(times)
    assert len(times) < 200


def test_looking_changes_no_trial():
    def tried(look):
        optimizer, points = predictor(), []
        for t in range(60):
            if t < 10:
                optimizer.observe(orbit(9 * t), float(t % 4))
            else:
                points.append((trial := optimizer.ask()).x)
                optimizer.tell(trial, bowl(orbit)(trial.x, t))
            if look:
                assert optimizer.estimate and optimizer.picture().spots and optimizer.memory()
        return points

    np.testing.assert_array_equal(tried(look=True), tried(look=False))
