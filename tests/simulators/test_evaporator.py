import itertools
import math

import numpy as np
import pytest

from simulators.problem import margins
from simulators.processes import SCENARIOS, Conditions
from simulators.processes.evaporator import EVAPORATOR, NOMINAL, Disturbances, steady_outputs
from simulators.processes.reactor import NoProductError
from simulators.processes.running import RunningReactor

USUAL = Conditions(NOMINAL.F1)
HOTTEST = (60, 400, 400)


@pytest.mark.parametrize(
    ("x", "cost", "p2", "x2"),
    [((50, 194.7, 208), 5738.35, 50.505, 25.0), ((50, 280, 300), 6450.91, 55.474, 44.661)],
)
def test_it_gives_the_check_values(x, cost, p2, x2):
    answer = EVAPORATOR.evaluate(x, USUAL)
    assert answer.value == pytest.approx(cost, abs=0.005)
    assert (answer.outputs["P2"], answer.outputs["X2"]) == pytest.approx((p2, x2), abs=0.0005)
    assert steady_outputs(*x) == answer.outputs


def test_its_optimum_is_the_least_cost_on_the_concentrations_limit():
    best = EVAPORATOR.optimum(USUAL)
    assert (*best.x, best.value) == pytest.approx((27.714, 400, 230.19, 6161.73), rel=1e-5)
    assert steady_outputs(*best.x)["X2"] == pytest.approx(35)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_under_any_scenario_the_start_keeps_the_limits_and_no_point_nearby_beats_the_optimum(scenario):
    met = [EVAPORATOR.disturbance(scenario, period=40)(t) for t in range(40)]
    for conditions in met:
        assert min(margins(EVAPORATOR.limits, EVAPORATOR.evaluate(EVAPORATOR.start, conditions))) > 0
    low, high = np.transpose(EVAPORATOR.bounds)
    for conditions in set(met[5::12]):
        best = EVAPORATOR.optimum(conditions)
        steps = np.random.default_rng(0).normal(0, 0.02, (400, 3)) * (high - low)
        answers = [EVAPORATOR.evaluate(x, conditions) for x in np.clip(best.x + steps, low, high)]
        kept = [a.value for a in answers if min(margins(EVAPORATOR.limits, a)) >= 0]
        assert best.value <= min(kept) < best.value + 5


def test_the_odes_settle_on_the_steady_state_in_every_corner_whatever_the_disturbances():
    model, before = EVAPORATOR.model, EVAPORATOR.model.steady_state(EVAPORATOR.start, USUAL)
    conditions = Conditions(10.4, feed_strength=0.9, feed_warming=5, coolant_warming=-3)
    assert model.feeds(conditions) == {"F1": 10.4, "X1": 4.5, "T1": 45, "T200": 22}
    for corner in itertools.product(*EVAPORATOR.bounds):
        after = EVAPORATOR.advance(before, corner, conditions, 10 * EVAPORATOR.settling_time)
        assert after == pytest.approx(model.steady_state(corner, conditions), rel=1e-6)


def test_where_it_runs_dry_there_is_an_error_and_no_cost():
    with pytest.raises(NoProductError, match="runs dry"):
        steady_outputs(*HOTTEST, Disturbances(F1=9))
    with pytest.raises(NoProductError, match="runs dry"):
        EVAPORATOR.evaluate(HOTTEST, USUAL)


def test_a_running_evaporator_that_ran_dry_shows_no_product_and_recovers():
    plant, day = RunningReactor(EVAPORATOR, lambda t: USUAL), 86_400
    for axis, value in enumerate(HOTTEST):
        plant.move(axis, value, 0)
    assert plant.measure(1).outputs["F2"] == 0
    dry = plant.measure(day)
    assert (math.isnan(dry.value), math.isnan(dry.outputs["X2"]), dry.outputs["F2"]) == (True, True, 0)
    for axis, value in enumerate(EVAPORATOR.start):
        plant.move(axis, value, day)
    assert plant.measure(2 * day).value == pytest.approx(6450.91, abs=0.01)
