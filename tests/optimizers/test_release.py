"""What a program written against release aaabef3 relies on: the Python API, and a seed's trials.

`release-trials.json` was recorded by running this file as a script, with that release on the path.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import numpy as np
import pytest

import rto_service
from rto_service import Estimate, Optimizer, Trial, make_optimizer
from rto_service.optimizers import ALGORITHMS, check_settings

RECORD = Path(__file__).with_name("release-trials.json")
PAPER = ["dhciac-track", "dhciac-find", "hciac", "ciac", "dynamic-simplex", "nelder-mead"]
CASES = {
    "plain": {"count": 600},
    "steps": {"max_step": 0.8, "start": True},
    "limits": {"limits": True},
    "limits-steps": {"limits": True, "max_step": 0.5, "start": True},
    "failures": {"fails_every": 7, "max_step": 1.5, "start": True},
    "several-out": {"out": 20},
    "twelve-variables": {"n": 12, "count": 200},
    "best-recent": {"limits": True, "estimator": "best-recent"},
}


def run(name, n=2, count=300, out=1, limits=False, fails_every=None, start=False, **keywords):
    """The mean trial of each quarter of a run, and the last estimate with its value."""
    optimizer = make_optimizer(name, [(-5, 5)] * n, start=[3.0] * n if start else None, seed=7, **keywords)
    noise = np.random.default_rng(0).normal(0, 0.01, count)
    tried, waiting = [], []
    for k in range(count):
        while len(waiting) < out:
            waiting.append(optimizer.ask())
            tried.append(waiting[-1].x)
        trial = waiting.pop(3 * k % out)
        away = trial.x - np.linspace(-1, 1, n) - k / 300
        cost = away @ away + np.cos(2 * away).sum() + noise[k]
        failed = fails_every and k % fails_every == 0
        optimizer.tell(trial, None if failed else cost, margins=[trial.x[0] - 0.5] if limits else None)
    quarters = np.array(tried[:count]).reshape(4, -1, n).mean(axis=1) @ np.linspace(1, 2, n)
    return [*quarters, optimizer.estimate.x @ np.linspace(1, 2, n), optimizer.estimate.value]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", PAPER)
def test_a_seed_gives_the_released_trials(name, case):
    expected = json.loads(RECORD.read_text())[f"{name} {case}"]
    found = run(name, **CASES[case])
    assert found[:4] == pytest.approx(expected[:4], abs=1e-4)
    assert found[4:] == pytest.approx(expected[4:], abs=0.02)  # another BLAS can break a tie in the fit


def parameters(function):
    signature = inspect.signature(function)
    bare = [each.replace(annotation=inspect.Parameter.empty) for each in signature.parameters.values()]
    return str(inspect.Signature(bare))


def test_the_released_calls_keep_their_arguments():
    assert {"Estimate", "Optimizer", "Trial", "make_optimizer"} <= set(rto_service.__all__)
    assert {*PAPER, "dhciac-predict"} <= set(ALGORITHMS)
    assert parameters(make_optimizer) == "(name, bounds, *, start=None, seed=None, max_step=None, **settings)"
    assert parameters(Optimizer.tell) == "(self, trial, cost, *, time=None, margins=None, x=None)"
    assert parameters(Optimizer.observe) == "(self, x, cost, *, time=None, margins=None)"
    assert [each.name for each in dataclasses.fields(Estimate)][:5] == [
        "x", "value", "feasible", "value_sd", "x_sd",
    ]  # fmt: skip


@pytest.mark.parametrize("name", [*PAPER, "dhciac-predict"])
def test_the_released_results_keep_their_fields(name):
    optimizer = make_optimizer(name.upper(), [(0, 4), (2, 2)], start=[1, 2], seed=1)
    assert isinstance(optimizer, Optimizer)
    assert optimizer.estimate is None
    trial = optimizer.ask()
    assert isinstance(trial, Trial)
    assert trial.x.tolist() == [1, 2]
    optimizer.tell(trial, 3.0, time=10, margins=[0.5])
    (reading,) = optimizer.memory()
    assert (list(reading.x), reading.cost, reading.time, list(reading.margins)) == ([1, 2], 3, 10, [0.5])
    estimate = optimizer.estimate
    assert isinstance(estimate, Estimate)
    assert (estimate.x.tolist(), estimate.value, estimate.feasible) == ([1, 2], 3, True)
    picture = optimizer.picture()
    assert all(len(ant) == 2 for ant in picture.ants)
    assert all(len(place) == 2 and 0 <= strength <= 1 for place, strength in picture.spots)
    with pytest.raises(ValueError, match="told already"):
        optimizer.tell(trial, 3.0)


@pytest.mark.parametrize("name", [*PAPER, "dhciac-predict"])
def test_the_released_settings_keep_their_names_and_defaults(name):
    expected = json.loads(RECORD.read_text())[f"{name} settings"]
    assert check_settings(name, {}).model_dump().items() >= expected.items()


if __name__ == "__main__":
    record = {f"{name} settings": check_settings(name, {}).model_dump() for name in ALGORITHMS}
    for name in PAPER:
        record |= {f"{name} {case}": np.round(run(name, **CASES[case]), 6).tolist() for case in CASES}
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    RECORD.write_text(f"{{\n{lines}\n}}\n")
