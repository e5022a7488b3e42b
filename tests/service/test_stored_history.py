"""What each released format stored still opens, whole."""

import contextlib
import csv
import io
import itertools
import sqlite3
from pathlib import Path

import pytest

from rto_service.config.file import HistoryConfig
from rto_service.control.loop import Loop
from rto_service.control.state import state_of
from rto_service.journal.writer import Journal
from rto_service.service.restore import restore
from tests.service.rig import loop_config
from tests.support import run


@pytest.fixture
def data(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "p.sqlite")) as database:
        database.executescript(Path(__file__).with_name("history-v1.sql").read_text("utf-8"))
    return tmp_path


def test_a_loop_resumes_from_format_1(data):
    config = loop_config(
        plant="williams-otto-limits", variables={"F_B": {"max_step": 0.15}, "T": {"max_step": 1.5}}
    )
    with contextlib.closing(Journal(data, "p", HistoryConfig())) as journal:
        loop, _ = restore(journal, lambda saved: Loop(config, "plant", saved, map(str, itertools.count())))
    assert loop.plant_info(None) == []
    assert (state_of(loop)[0], loop.knowledge.evaluations) == ("paused", 9)
    assert (loop.spec.variables["T"].high, loop.spec.limits["x_G"].max) == (95, 0.08)
    assert loop.knowledge.guard.last == {"F_B": 6.874465785209054, "T": 86.5606829540684}
    assert loop.knowledge.optimum().x == pytest.approx({"F_B": 6.82, "T": 87.0}, rel=0.03)


def test_format_1_is_exported_and_reported(data):
    rows = list(csv.DictReader(io.StringIO(run("rto", "export", "p", "--data", data).stdout)))
    assert (len(rows), sum(bool(row["value"]) for row in rows)) == (10, 9)
    assert run("rto", "report", "p", "--data", data, "--out", data / "p.html").returncode == 0
