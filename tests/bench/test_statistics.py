import numpy as np
import pytest

from simulators.bench import paper_claims, statistics, stopwatch
from simulators.bench.ours import FIND, TRACK
from simulators.bench.report import Mean
from simulators.bench.scores import Outcome, Scores, rank_tests


def scores_of(values):
    scores = Scores("distance in position")
    for (problem, name), runs in values.items():
        for seed, value in enumerate(runs):
            scores.add(problem, name, seed, Outcome(value, {}))
    return scores


def test_a_mean_has_its_standard_error_unless_there_is_one_run():
    assert statistics.mean([1.0, 3.0]) == Mean(2.0, pytest.approx(1.0))
    assert statistics.mean([4.0]) == Mean(4.0, None)


def test_the_rank_test_needs_six_runs_and_names_the_direction():
    low = np.arange(1.0, 7.0)
    assert statistics.rank_test(low, 2 * low) == (2 / 2**6, "better")
    assert statistics.rank_test(2 * low, low) == (2 / 2**6, "worse")
    assert statistics.rank_test(low[:5], 2 * low[:5]) == (2 / 2**5, "not shown")
    assert statistics.rank_test(low, low) == (1.0, "not shown")


def test_the_best_rival_is_chosen_among_the_rivals_alone():
    scores = scores_of({("p", "a"): [1.0], ("p", "b"): [2.0], ("p", "weak"): [9.0], ("p", "strong"): [4.0]})
    rows = rank_tests([scores], rivals=["weak", "strong"]).rows
    assert [row[2:5] for row in rows] == [["a", "strong", 0.25], ["b", "strong", 0.5]]


def test_thinning_averages_what_was_read():
    assert statistics.thin(np.array([1, np.nan, 3, 5, np.nan, 9.0]), points=2) == {3: 2.0, 6: 7.0}


@pytest.mark.parametrize("settings", ["", ":ants=3"])
def test_the_papers_own_figures_get_the_verdicts_that_its_table_supports(settings):
    jitter = 1 + np.arange(10) / 100
    printed = {
        (problem, name + settings): paper_claims.TABLE_2[problem][name][0] * jitter
        for problem in paper_claims.TABLE_2
        for name in (TRACK, FIND)
    }
    verdicts = {row[0]: row[-1] for row in paper_claims.orderings([scores_of(printed)]).rows}
    assert verdicts == {
        "slow is easier than fast": "holds",
        "track beats find when fast": "reversed",
        "track beats find on position": "holds",
        "find beats track on value": "holds",
    }


def test_memory_held_is_found_behind_generators_closures_and_views():
    def holder():
        view = np.zeros(100_000)[:1]
        yield lambda: view

    generator = holder()
    closure = next(generator)
    assert 800_000 < stopwatch.bytes_held([generator]) < 810_000
    assert 800_000 < stopwatch.bytes_held({"key": closure}) < 810_000
