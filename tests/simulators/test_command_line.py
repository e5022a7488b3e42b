"""Runs `rto-sim` in this process: none of these calls gets as far as a broker."""

import signal
import sys

import pytest
import structlog

from simulators.cli import main
from simulators.problems import FUNCTIONS
from simulators.processes import PROCESSES, SCENARIOS
from tests.ports import free_port


@pytest.fixture
def rto_sim(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RTO_BROKER", f"mqtt://127.0.0.1:{free_port()}")
    monkeypatch.setattr(sys, "path", sys.path[:])
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def call(line):
        monkeypatch.setattr(sys, "argv", ["rto-sim", *line.split()])
        with pytest.raises(SystemExit) as exit:
            main()
        return exit.value.code, "".join(capsys.readouterr())

    yield call
    sys.modules.pop("mine", None)
    structlog.reset_defaults()


def test_list_shows_every_problem_and_marks_ours(rto_sim):
    status, output = rto_sim("list")
    rows = {line.split()[0]: line for line in output.splitlines() if line.strip()}
    assert status == 0
    assert rows.keys() >= {*FUNCTIONS, *PROCESSES, *SCENARIOS}
    for name, function in FUNCTIONS.items():
        assert rows[name].split()[1] == ("ours" if function.ours else "paper")
        for text in (function.target, str(function.time_function), function.characteristics):
            assert text in rows[name]


@pytest.mark.parametrize("command", ["", "list", "serve", "history"])
def test_each_help_has_an_example(rto_sim, command):
    status, output = rto_sim(f"{command} --help")
    assert status == 0
    assert "Example" in output


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("wiliams-otto", "did you mean 'williams-otto'"),
        ("APLL", "did you mean 'APL'"),
        ("APL --speed 2 --round 5", "--speed or --round, not both"),
        ("APL --speed slwo", "did you mean 'slow'"),
        ("APL --speed -1", "--speed must be from 0"),
        ("APL --speed nan", "--speed must be from 0"),
        ("APL --round 0", "--round"),
        ("APL --noise nan", "--noise"),
        ("APL --latency -1", "--latency"),
        ("APL --drop 5", "must be a share from 0 to 1"),
        ("APL --name a/b", "would break an MQTT topic"),
        ("APL --prefix a/#", "--prefix"),
        ("APL --link tags", "--link tags is for a reactor"),
        ("APL --scenario feed-steps", "are for a reactor"),
        ("APL --sensor-noise 1", "use --noise or --output-noise"),
        ("APL --shared --speed fast", "--shared runs by the wall clock"),
        ("APL --broker localhost", "mqtt://host:1883"),
        ("cstr --link tag", "did you mean 'tags'"),
        ("cstr --link tags --round 3", "--link tags runs by the wall clock"),
        ("cstr --scenario feed-step", "did you mean 'feed-steps'"),
        ("cstr --period 1e-320", "--period"),
        ("absent:f", "No module named 'absent'"),
        ("absent:", "my_module:my_problem"),
    ],
)
def test_a_wrong_call_exits_with_2_and_names_the_cause(rto_sim, line, cause):
    status, output = rto_sim(f"serve {line} --duration 1")
    assert status == 2
    assert cause in output


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("1 / 0", "ZeroDivisionError: division by zero (mine.py, line 2)"),
        ("def", "SyntaxError: invalid syntax (mine.py, line 2)"),
        ("def cost(x, t): ...", "@plant(variables="),
        ("costs = plant(variables={'a': (0, 1)})(min)", "did you mean 'costs'"),
        ("cost = plant(variables={'a': (2, 1)})(min)", "variables.a: low (2) is above high (1)"),
        ("cost = plant(variables={'a': {'low': 0, 'hihg': 1}})(min)", "did you mean 'high'"),
        ("cost = plant(variables={'a': {'low': 0, 'high': 1, 'start': 2}})(min)", "start (2)"),
        ("cost = plant(variables={'a': 5})(min)", "variables.a: give (low, high)"),
        ("cost = plant(variables={})(min)", "variables"),
        ("cost = plant(variables={'a': (0, 1)}, goal='most')(min)", "goal"),
    ],
)
def test_a_mistake_in_a_users_module_is_named(rto_sim, tmp_path, source, cause):
    (tmp_path / "mine.py").write_text(f"from simulators import plant\n{source}\n")
    status, output = rto_sim("serve mine:cost --duration 1")
    assert status == 2
    assert cause in output


def test_history_writes_a_csv_that_ends_when_asked(rto_sim):
    status, output = rto_sim("history CSTR --days 0.5 --every 3600 --end 2026-03-09T13:00+01:00")
    header, *rows = output.splitlines()
    assert (status, header, len(rows)) == (0, "time,T_in,C_A,C_B,T,C_A_in,profit,price_B", 12)
    assert rows[0].startswith("2026-03-09T00:00:00Z,390,")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("evaporater", "did you mean 'evaporator'"),
        ("cstr --days nan", "--days"),
        ("cstr --every 0", "--every"),
        ("cstr --end yesterday", "not a time like"),
        ("cstr --end 0001-01-02", "--end"),
    ],
)
def test_a_wrong_call_of_history_names_the_cause(rto_sim, line, cause):
    status, output = rto_sim(f"history {line}")
    assert status == 2
    assert cause in output


def test_without_a_broker_it_waits_says_so_once_and_stops_cleanly(rto_sim):
    status, output = rto_sim("serve APL --duration 0.5")
    assert status == 0
    assert output.count("waiting for the broker") == 1
