import itertools
import math

import numpy as np
import pytest
from scipy.optimize import minimize

from rto_service.errors import UsageError
from simulators.problem import margins
from simulators.problems import FUNCTIONS, find_function, rounds, times


@pytest.mark.parametrize(
    ("name", "t", "x", "value"),
    [
        ("OPL", 1, (1.3, 0.8), -0.163649),
        ("APL", 3, (3.25, 2.5), 1.074632),
        ("OVP", 6, (0.5, -0.5), -14.312701),
        ("AVP", 2, (4, 4, 4, 5), -0.168223),
        ("ADL", 2, (0, 0.5, 2, 1, 1, 1, 1, 1, 1, 1), 332.5),
        ("OPVP", 6, (7, 7.5), -14.054436),
    ],
)
def test_the_printed_functions_give_their_check_values(name, t, x, value):
    assert FUNCTIONS[name].evaluate(x, t).value == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "t", "x", "value"),
    [
        ("OPL", 1, (0.6331, 0.6331), -0.496543),
        ("APL", 3, (3, 3), 0),
        ("OVP", 6, (0, 0), -14.812701),
        ("OVP", 3, (-4, -4), -9),
        ("AVP", 2, (4, 4, 4, 4), -9.232139),
        ("ADL", 2, (1,) * 10, 0),
        ("OPVP", 6, (7.8127, 7.8127), -14.812701),
    ],
)
def test_the_printed_functions_give_their_check_optima(name, t, x, value):
    best = FUNCTIONS[name].optimum(t)
    assert best.x == pytest.approx(x, abs=2e-4)
    assert best.value == pytest.approx(value, abs=1e-6)


def brute_force(function, t):
    """The least value that keeps the limits: a grid, or a cloud in ten dimensions, and then a polish."""

    def cost(x):
        return function.evaluate(x, t).value

    def slack(x):
        return margins(function.limits, function.evaluate(x, t))

    if function.dimensions <= 4:
        axis = np.linspace(function.low, function.high, 81 if function.dimensions == 2 else 11).tolist()
        points = list(itertools.product(axis, repeat=function.dimensions))
    else:
        points = np.random.default_rng(0).uniform(-2, 3, (1000, function.dimensions)).tolist()
    if function.limits:
        points = [x for x in points if min(slack(x)) >= 0]
    constraints = [{"type": "ineq", "fun": slack}] if function.limits else []
    method = "SLSQP" if function.limits else "L-BFGS-B"
    return min(
        minimize(cost, x, method=method, bounds=function.bounds, constraints=constraints, tol=1e-11).fun
        for x in sorted(points, key=cost)[:8]
    )


@pytest.mark.parametrize("t", [0, 3, 8.6, 11, 23.25, 1234567])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_brute_force_search_finds_the_true_optimum_and_nothing_better(name, t):
    function = FUNCTIONS[name]
    assert brute_force(function, t) == pytest.approx(function.optimum(t).value, abs=1e-6)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_optimum_stays_in_the_box_and_has_the_value_it_claims(name):
    function = FUNCTIONS[name]
    for t in itertools.chain(np.arange(0, 400, 0.7).tolist(), range(10**9, 10**9 + 200)):
        best = function.optimum(t)
        answer = function.evaluate(best.x, t)
        assert all(function.low <= value <= function.high for value in best.x)
        assert answer.value == pytest.approx(best.value, abs=1e-9)
        assert all(margin > -1e-9 for margin in margins(function.limits, answer))


def test_six_functions_are_the_papers_and_four_are_marked_as_ours():
    assert [name for name, f in FUNCTIONS.items() if f.ours] == ["RPP", "CPL", "ARL", "ASN"]
    assert len(FUNCTIONS) == 10


def test_a_linear_time_function_rises_from_zero_and_bounces():
    shift = FUNCTIONS["APL"].time_function
    assert [shift(t) for t in (0, 1, 8, 9, 24, 25, 32)] == [0, 1, 8, 7, -8, -7, 0]


def test_adl_ignores_the_variables_that_have_not_joined_yet():
    adl, x = FUNCTIONS["ADL"], (1, 1, 1) + (7,) * 7
    assert adl.evaluate(x, 2).value == adl.optimum(2).distance(x) == 0
    assert adl.evaluate(x, 2.5).value == adl.evaluate(x, 3).value / 2 > 0


def test_rpp_changes_everywhere_but_at_its_optimum():
    rpp = FUNCTIONS["RPP"]
    assert rpp.optimum(0) == rpp.optimum(7)
    assert rpp.evaluate((0, 0), 0) != rpp.evaluate((0, 0), 7)


def test_cpl_moves_its_limit_and_not_its_objective():
    cpl = FUNCTIONS["CPL"]
    assert cpl.evaluate((1, 2), 0).value == cpl.evaluate((1, 2), 30).value
    assert cpl.optimum(0).value == 0
    assert cpl.evaluate(cpl.optimum(30).x, 30).outputs == {"distance": pytest.approx(5)}


def test_arl_turns_about_the_origin():
    arl, quarter_turn = FUNCTIONS["ARL"], 5 * math.pi
    assert arl.evaluate((-2, 1), quarter_turn).value == pytest.approx(arl.evaluate((1, 2), 0).value)


def test_asn_turns_from_convex_to_concave():
    def curvature(t):
        left, middle, right = (FUNCTIONS["ASN"].evaluate((x, 0), t).value for x in (-1, 0, 1))
        return left - 2 * middle + right

    assert curvature(0) > 0 > curvature(15)


def first(count, iterator):
    return list(itertools.islice(iterator, count))


def test_slow_ticks_every_twenty_evaluations_and_fast_at_each():
    assert first(41, times("slow")) == [0] * 20 + [1] * 20 + [2]
    assert first(3, times("FAST")) == [0, 1, 2]
    assert first(3, rounds(4, smooth=True)) == [0, 0.25, 0.5]


def test_pseudo_discrete_takes_large_whole_jumps_that_follow_the_seed():
    ticks = first(50, times("pseudo-discrete", seed=1))
    assert ticks == first(50, times("pseudo-discrete", seed=1)) != first(50, times("pseudo-discrete", seed=2))
    assert all(b - a >= 200 and b == int(b) for a, b in itertools.pairwise(ticks))


def test_a_problem_is_found_in_any_letter_case_and_a_slip_gets_the_nearest_name():
    assert find_function("opvp").name == "OPVP"
    with pytest.raises(UsageError, match="did you mean 'OPVP'"):
        find_function("opvpp")
