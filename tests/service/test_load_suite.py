import csv

from tests.support import require, run


def test_the_loop_suite_measures_real_processes(tmp_path):
    require("mosquitto")
    flags = ["--problem", "one-in-flight", "--problem", "many-loops", "--runs", 1, "--evaluations", 5000]
    result = run("rto-sim", "bench", "loop", *flags, "--out", tmp_path)
    assert result.returncode == 0, result.stderr
    with (tmp_path / "loop-figures.csv").open(encoding="utf-8") as file:
        figures = {row["measurement"]: float(row["result"]) for row in csv.DictReader(file)}
    assert figures["bare aiomqtt, evaluations a second"] > 0
    assert figures["2 loops: memory, MB"] > 0
