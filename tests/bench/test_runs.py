import numpy as np
import pytest

from simulators.bench import drift_run, paper_run, peers, reactor_run, tuning
from simulators.bench.drift_problems import PROBLEMS
from simulators.bench.drift_run import REGRET, TRACKING_ERROR
from simulators.bench.run import Trace, run
from simulators.bench.scenario import Scenario
from simulators.problem import Answer, Optimum

# The optimum is at k, and costs 7.
RAMP = Scenario(
    bounds=[(0, 100)],
    evaluate=lambda x, k: Answer(7 + abs(x[0] - k)),
    optimum=lambda k: Optimum((k,), 7),
    noise=1.0,
)


def sitting_at(point, estimate, readings):
    def drive(plant, _seed):
        while True:
            readings.append(plant.measure(np.array([point]))[0])
            plant.publish(lambda: np.array([estimate]))

    return drive


def test_scores_are_free_of_noise_and_leave_out_the_first_tenth():
    outcomes = drift_run.score(run(RAMP, sitting_at(0, 100, []), seed=0, evaluations=100))
    assert outcomes[REGRET].value == np.mean(range(10, 100))
    assert outcomes[TRACKING_ERROR].value == 100 - np.mean(range(10, 100))


def test_contenders_on_one_seed_meet_the_same_noise():
    here, there, other_seed = [], [], []
    run(RAMP, sitting_at(50, 0, here), seed=1, evaluations=20)
    run(RAMP, sitting_at(60, 0, there), seed=1, evaluations=20)
    run(RAMP, sitting_at(50, 0, other_seed), seed=2, evaluations=20)
    assert np.subtract(there, here) == pytest.approx([10] * 20)
    assert np.std(np.subtract(other_seed, here)) > 0.5


def test_a_sparse_run_scores_only_the_estimates_it_read():
    trace = run(RAMP, sitting_at(0, 0, []), seed=0, evaluations=10, every=5)
    assert list(trace.estimates) == [4, 9]
    assert np.nanmean(trace.tracking_error()) == 6.5


@pytest.mark.parametrize("problem", ["one-variable", "bowl-2"])
@pytest.mark.parametrize("peer", peers.PEERS)
def test_a_tuned_peer_starts_at_the_start_keeps_the_bounds_and_pays_far_less_than_chance(problem, peer):
    settings = tuning.tuned()[problem, peer, REGRET].settings
    trace = drift_run.trace(problem, peer, 0, 300, settings)
    chance = drift_run.trace(problem, peers.RANDOM, 0, 300)
    assert trace.points[0] == trace.scenario.start
    assert 0 <= np.min(trace.points) <= np.max(trace.points) <= 1
    assert list(trace.estimates) == list(range(300))
    assert trace.regret()[100:].mean() < chance.regret()[100:].mean() / 5
    assert drift_run.trace(problem, peer, 0, 50, settings).points == trace.points[:50]


def test_every_peer_has_settings_from_its_grid_for_every_problem_and_score():
    for problem in PROBLEMS:
        for name, peer in peers.PEERS.items():
            for score in (TRACKING_ERROR, REGRET):
                assert tuning.tuned()[problem, name, score].settings in peer.candidates()


def test_random_search_publishes_the_best_of_its_last_forty_readings():
    trace = drift_run.trace("apl-smooth", peers.RANDOM, 0, 100)
    best = min(range(60, 100), key=lambda k: trace.scenario.evaluate(trace.points[k], k).value)
    assert trace.estimates[99] == trace.points[best]


def test_without_a_start_random_search_does_not_begin_on_the_central_optimum():
    outcomes = paper_run.shortest_distances("APL-slow", peers.RANDOM, 0, 20)
    assert outcomes[paper_run.IN_POSITION].value > 0


def test_the_reactor_suite_sees_a_long_move_a_broken_bound_and_a_broken_limit():
    scenario = reactor_run.scenario(reactor_run.LIMITS)
    best = list(scenario.optimum(0).x)
    points = [[6.9, 83]] * 269 + [[7.2, 83]] + [[4.0, 100]] * 30
    measured = reactor_run.measure(Trace(scenario, points, {149: [6.9, 83], 299: best}))
    assert measured.longest_move == pytest.approx(3.2 / 0.15)
    assert measured.moves_outside == 1
    early, late = measured.standings[150], measured.standings[300]
    assert (early.near_optimum, early.gap_recovered, early.moves_past) == (False, 0, 0)
    assert (late.near_optimum, late.gap_recovered, late.moves_past) == (True, 100, 10)


def test_the_ten_moves_after_a_feed_step_are_forgiven():
    scenario = reactor_run.scenario(reactor_run.LIMITS_STEP)
    points = [[6.9, 83]] * 300 + [[4.0, 100]] * 10 + [[6.9, 83]] * 290
    measured = reactor_run.measure(Trace(scenario, points, dict(enumerate(points))))
    assert measured.standings[600].moves_past == 0
