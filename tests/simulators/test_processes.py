import itertools
import re

import numpy as np
import pytest

from rto_service.problem.formula import Formula
from simulators.problem import margins
from simulators.processes import PROCESSES, REACTORS, SCENARIOS, Conditions
from tests.support import ROOT

PLAIN, LIMITED, CSTR = REACTORS.values()
WIDENED = LIMITED.with_bounds(**LIMITED.disturbed_bounds)
NOMINAL = Conditions(1.8275)


@pytest.mark.parametrize(
    ("reactor", "x", "profit", "x_a", "x_g"),
    [(PLAIN, (4, 80), 175.6016, 0.131472, 0.089348), (LIMITED, (6.9, 83), -65.6853, 0.079262, 0.041928)],
)
def test_williams_otto_gives_the_check_values_at_its_start(reactor, x, profit, x_a, x_g):
    assert reactor.start == list(x)
    answer = reactor.evaluate(x, NOMINAL)
    assert answer.value == pytest.approx(profit, abs=1e-4)
    assert (answer.outputs["x_A"], answer.outputs["x_G"]) == pytest.approx((x_a, x_g), abs=1e-6)


@pytest.mark.parametrize(
    ("reactor", "feed", "x", "profit"),
    [
        (PLAIN, 1.8275, (4.7875, 89.703), 190.991),
        (PLAIN, 1.4, (3.7699, 86.703), 168.653),
        (LIMITED, 1.8275, (4.3894, 80.495), 75.820),
        (WIDENED, 1.4, (3.4007, 77.260), 77.203),
        (CSTR, 1.0, (424.292,), 0.51493),
        (CSTR, 0.6, (398.530,), 0.75407),
    ],
)
def test_the_reactors_give_their_check_optima(reactor, feed, x, profit):
    best = reactor.optimum(Conditions(feed))
    assert best.x == pytest.approx(x, rel=2e-5)
    assert best.value == pytest.approx(profit, rel=1e-5)


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("reactor", [PLAIN, WIDENED, CSTR], ids=lambda reactor: reactor.name)
def test_no_point_of_a_grid_beats_the_true_optimum_under_any_scenario(reactor, scenario):
    for conditions in {reactor.disturbance(scenario, period=1)(t) for t in (0.1, 0.5, 0.8)}:
        best = reactor.optimum(conditions)
        assert all(margin >= 0 for margin in margins(reactor.limits, reactor.evaluate(best.x, conditions)))
        coarse = [np.linspace(low, high, 15) for low, high in reactor.bounds]
        fine = [
            np.clip(centre + (high - low) * np.linspace(-0.01, 0.01, 9), low, high)
            for centre, (low, high) in zip(best.x, reactor.bounds, strict=True)
        ]
        grid = itertools.chain(itertools.product(*coarse), itertools.product(*fine))
        answers = [reactor.evaluate(x, conditions) for x in grid]
        kept = [a.value for a in answers if min(margins(reactor.limits, a), default=0) >= 0]
        assert max(kept) == pytest.approx(best.value, abs=1e-4)


@pytest.mark.parametrize("reactor", REACTORS.values(), ids=REACTORS)
def test_the_odes_settle_on_the_steady_state_in_every_corner(reactor):
    conditions = Conditions(reactor.feeds.low)
    before = reactor.model.steady_state(reactor.start, Conditions(reactor.feeds.nominal))
    for corner in itertools.product(*reactor.bounds):
        after = reactor.advance(before, corner, conditions, 10 * reactor.settling_time)
        assert after == pytest.approx(reactor.model.steady_state(corner, conditions), rel=1e-6)


def test_an_early_reading_overshoots_before_the_profit_settles_lower():
    best = PLAIN.optimum(NOMINAL).x
    state, hotter, profits = PLAIN.model.steady_state(best, NOMINAL), (best[0], best[1] + 2), []
    for _ in range(400):
        state = PLAIN.advance(state, hotter, NOMINAL, 10)
        profits.append(PLAIN.model.measure(state, hotter, NOMINAL).value)
    assert (max(profits), profits[-1]) == pytest.approx((202.2, 189.97), abs=0.05)


@pytest.mark.parametrize(
    ("scenario", "feeds", "prices"),
    [
        ("steady", [1.8275] * 5, [1] * 5),
        ("feed-steps", [1.4, 1.4, 1.9, 1.5, 1.4], [1] * 5),
        ("feed-ramp", [1.4, 1.65, 1.9, 1.65, 1.4], [1] * 5),
        ("feed-cycle", [1.65, 1.9, 1.65, 1.4, 1.65], [1] * 5),
        ("price-steps", [1.8275] * 5, [1, 1, 1.2, 0.8, 1]),
    ],
)
def test_a_scenario_runs_through_its_conditions_and_repeats(scenario, feeds, prices):
    quarters = [PLAIN.disturbance(scenario, period=400)(t) for t in range(0, 401, 100)]
    assert [conditions.feed for conditions in quarters] == pytest.approx(feeds)
    assert [conditions.price for conditions in quarters] == prices


@pytest.mark.parametrize(
    ("scenario", "feed", "prices"),
    [("random-feed", True, False), ("random-prices", False, True), ("random-both", True, True)],
)
def test_a_random_scenario_steps_every_five_moves_within_its_ranges(scenario, feed, prices):
    moves = [PLAIN.disturbance(scenario)(k * PLAIN.settling_time) for k in range(400)]
    assert {len(list(same)) for _, same in itertools.groupby(moves)} == {5}
    assert (moves[0], moves[:200]) == (NOMINAL, moves[200:])
    assert all(
        1.4 <= c.feed <= 2.15 and 0.85 <= c.price <= 1.3 and 0.85 <= c.second_price <= 1.3 for c in moves
    )
    assert [len({c[field] for c in moves}) > 1 for field in range(3)] == [feed, prices, prices]


@pytest.mark.parametrize("process", PROCESSES.values(), ids=PROCESSES)
def test_the_documented_formula_gives_the_true_objective_from_the_published_names(process):
    page = (ROOT / "docs/problems.md").read_text("utf-8")
    (text,) = re.findall(rf"^\| `{process.name}` \| `([^`]*price[^`]*)` \|", page, re.MULTILINE)
    problem = process.problem(process.disturbance("random-both", period=40))
    for t in range(4):
        answer = problem.evaluate(process.start, t)
        published = {v.name: v.start for v in process.variables} | answer.outputs | problem.prices(t)
        assert Formula(text, published).evaluate(published) == pytest.approx(answer.value)
