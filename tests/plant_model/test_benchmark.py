import csv
from dataclasses import replace

import pytest

from simulators.bench.command import BLAS_THREADS, bench
from simulators.bench.moves import runs, unlike, williams_otto


def test_the_true_optima_are_the_published_ones():
    limited = williams_otto.LIMITED
    assert limited.least_cost(limited.conditions(0, 0), 0.0) == pytest.approx(-75.820, abs=1e-3)
    assert unlike.case("evaporator", unlike.STILL).least_cost({}, 0.0) == pytest.approx(6161.73, abs=0.01)


def test_the_wrong_model_keeps_its_balances():
    fractions = williams_otto.two_reactions({"F_A": 1.8, "F_B": 4.5, "T": 90})
    made = fractions["x_E"] / 2 + fractions["x_G"] / 3
    assert fractions["x_A"] + made == pytest.approx(1.8 / 6.3)


def test_plant_model_reaches_the_limited_optimum_in_ten_moves():
    run = runs.measure(runs.drive(replace(williams_otto.LIMITED, moves=11), runs.PLANT_MODEL, 0))
    assert run.arrival <= 10
    assert run.benefit == pytest.approx(run.true_benefit, rel=0.1)


def test_the_suite_writes_its_tables(tmp_path, monkeypatch):
    for name in BLAS_THREADS:
        monkeypatch.setenv(name, "1")
    bench("moves", ["stay", "dhciac-track"], ["Cliff"], runs=1, jobs=1, out=tmp_path)
    rows = list(csv.DictReader((tmp_path / "moves-unlike-each.csv").read_text("utf-8").splitlines()))
    assert [row["algorithm"] for row in rows] == ["stay", "dhciac-track"] * 3
    assert float(rows[0]["loss"]) == pytest.approx(0.83, abs=0.01)
