"""Steady-state detection against the reactors' real dynamics, with autocorrelated noise."""

import random
import statistics

import pytest

from rto_service.loop.moves import Measured
from simulators.processes import REACTORS, Conditions
from simulators.processes.running import RunningReactor
from tests.service.rig import Wire


@pytest.mark.parametrize(
    ("name", "before", "after", "noise", "scan"),
    [("williams-otto", [4.7875, 89.703], [4.7875, 91.703], 0.1, 10), ("cstr", [424.0], [434.0], 1e-4, 2)],
)
def test_with_too_short_a_hold_the_steady_test_waits_out_the_transient(name, before, after, noise, scan):
    reactor = REACTORS[name]
    conditions = Conditions(reactor.feeds.nominal)
    running, settled = (
        RunningReactor(reactor, lambda t: conditions),
        reactor.evaluate(after, conditions).value,
    )
    for axis, value in enumerate(before):
        running.move(axis, value, 0)
    began = 5 * reactor.settling_time
    for axis, value in enumerate(after):
        running.move(axis, value, began)
    response = {time: running.measure(began + time).value for time in range(0, 400 * scan, scan)}

    def reading(seed, **steady):
        link = Wire(
            link="tags",
            goal="maximize",
            objective="profit",
            settle=5 * scan,
            average=5,
            timeout=400 * scan,
            variables={"x": {"low": 0, "high": 1, "start": 0, "topic": "set"}},
            measurements={"profit": {"topic": "profit", **steady}},
        )
        rng, error = random.Random(seed), 0.0
        link.send({"x": 0})
        for time, profit in response.items():
            error = 0.8 * error + rng.gauss(0, 0.6 * noise)
            for event in link.receive("profit", profit + error, time):
                if isinstance(event, Measured):
                    return event.observation.value
        pytest.fail("it was never steady")

    errors = [abs(reading(seed, steady=3 * noise, window=40 * scan) - settled) for seed in range(10)]
    assert abs(reading(0) - settled) > 30 * noise
    assert statistics.median(errors) < 3 * noise
