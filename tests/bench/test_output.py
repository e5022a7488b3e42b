import csv

import pytest

from simulators.bench import output, page
from simulators.bench.report import Chart, Mean, Panel, Report, Table, Target, number

MARKUP = "</script><b>[red]"


@pytest.mark.parametrize(
    ("value", "shown"),
    [(0.5, "0.500"), (9.996, "10.0"), (1234.0, "1230"), (2.5e-5, "2.50e-5"), (3.1e6, "3.10e6"), (0.0, "0")],
)
def test_figures_have_three_significant_digits(value, shown):
    assert number(value) == shown


def test_csv_has_full_figures_their_standard_errors_and_no_formulas(tmp_path):
    table = Table("t", "T", ["name", "error"], [["=1+1", Mean(-1 / 3, 0.25)], ["none", None]])
    output.write_csv(table, tmp_path / "t.csv")
    assert list(csv.reader((tmp_path / "t.csv").read_text().splitlines())) == [
        ["name", "error", "error standard error"],
        ["'=1+1", str(-1 / 3), "0.25"],
        ["none", "", ""],
    ]


def test_text_stays_text_on_the_page():
    table = Table("t", MARKUP, [MARKUP], [[MARKUP]], MARKUP)
    chart = Chart(MARKUP, [Panel(MARKUP, {MARKUP: [1.0]})], MARKUP, MARKUP, MARKUP)
    report = Report(MARKUP, MARKUP, [table], [chart], [Target(MARKUP, MARKUP, True)])
    assert "<b>[red]" not in page.render(report, [MARKUP, MARKUP])


def test_a_narrow_terminal_cuts_no_figure(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "30")
    figures = [Mean(100.0 + i) for i in range(12)]
    table = Table("t", "T", ["name", *(f"long-name-{i}" for i in range(12))], [[MARKUP, *figures]])
    output.publish("suite", Report("title", "method", [table]), ["command", "machine"], tmp_path)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [MARKUP, *map(str, range(100, 112))] in rows


def test_verdicts_are_only_in_the_file_that_scripts_read(tmp_path, capsys):
    report = Report("title", "method", [], targets=[Target("error under 1", "2", False)])
    output.publish("suite", report, ["command", "machine"], tmp_path)
    assert (tmp_path / "suite-targets.csv").read_text().split("\n")[:2] == [
        "target,measured,verdict",
        "error under 1,2,missed",
    ]
    assert "missed" not in capsys.readouterr().out + (tmp_path / "suite.html").read_text("utf-8")
