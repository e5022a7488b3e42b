"""On Mosquitto: against an edge node that shares no code with ours, and against our simulator."""

import itertools
import json
import sys
from pathlib import Path

import pytest

from tests.deploy.rehearsal import DEPLOY, Container, Rehearsal, tracks
from tests.support import require, run, wait_for

MODULES = Path(sys.prefix) / "edge-node" / "node_modules"
STATUS, ESTIMATE = "rto/kiln/status", "rto/kiln/estimate"
CONFIG = """
[sparkplug]
rebirth_interval = 1

[loops.kiln]
link = "tags"
goal = "minimize"
objective = "cost"
seed = 1
settle = 0.02
measurements.cost = { sparkplug = "Works/Edge 1", metric = "Meter/Cost" }
variables.T = { low = 50, high = 90, max_step = 2, sparkplug = "Works/Edge 1/Kiln", metric = "Zone 1/T SP" }
variables.tilt = { low = -8, high = 8, max_step = 2, sparkplug = "Works/Edge 1/Kiln", metric = "Drum 1/Tilt" }
"""


@pytest.fixture
def start_node(spawn, mosquitto, listen, tmp_path):
    node = require("node")
    if not (MODULES / "sparkplug-client").exists():
        pytest.skip("npm's sparkplug-client is not installed; with npm on the PATH, `make test` installs it")
    (tmp_path / "kiln.toml").write_text(CONFIG)
    script = Path(__file__).with_name("edge_node.js")

    def start(probe):
        before = count(probe, "DBIRTH")
        process = spawn(node, script, mosquitto.url, "state.json", env={"NODE_PATH": str(MODULES)})
        wait_for(lambda: count(probe, "DBIRTH") > before, lambda: f"a birth:\n{process.output}")
        return process

    return start


def count(probe, kind):
    return sum(seen.topic.startswith(f"spBv1.0/Works/{kind}/") for seen in probe.seen[:])


def test_it_finds_the_optimum_through_a_restart_of_the_node_and_of_the_broker(
    start_node, mosquitto, spawn, listen
):
    probe = listen(mosquitto)
    first = start_node(probe)
    service = spawn("rto", "run", "kiln.toml", "--broker", mosquitto.url)
    tracks(probe, "kiln", evaluations=2)

    first.kill()
    status = probe.wait(STATUS, lambda status: status["state"] == "holding")
    assert "Works/Edge 1 is offline" in status["reason"]
    commands, statuses = count(probe, "DCMD"), len(probe.messages(STATUS))
    wait_for(lambda: len(probe.messages(STATUS)) > statuses, "the next status")
    assert count(probe, "DCMD") == commands
    second = start_node(probe)
    wait_for(lambda: second.output.count("\n") >= 3, lambda: f"moves:\n{service.output}")

    mosquitto.kill()
    service.says("lost the connection")
    moves = second.output.count("\n")
    mosquitto.start()
    wait_for(lambda: second.output.count("\n") > moves + 3, lambda: f"moves:\n{service.output}")
    best = probe.wait(ESTIMATE, lambda it: abs(it["x"]["T"] - 62.5) < 0.5 and it["x"]["tilt"] == -3)
    assert best["value"] == pytest.approx(5, abs=0.5)

    assert service.stop() == 0
    path = [json.loads(line) for line in (first.output + second.output).splitlines()]
    assert max(abs(b[name] - a[name]) for a, b in itertools.pairwise(path) for name in a) <= 2 + 1e-4
    assert not [seen for seen in probe.seen if "STATE" in seen.topic]


def test_check_and_discover_show_a_silent_nodes_metrics_and_move_nothing(
    start_node, mosquitto, listen, tmp_path
):
    probe = listen(mosquitto)
    start_node(probe)
    checked = run(
        "rto", "check", tmp_path / "kiln.toml", "--connect", "--wait", 30, "--broker", mosquitto.url
    )
    assert checked.returncode == 0, checked.stdout
    assert "tilt = 4 (Works/Edge 1/Kiln metric 'Drum 1/Tilt')" in checked.stdout
    node = "spBv1.0/Works/+/Edge 1/#"
    listed = run("rto", "discover", "--topic", node, "--wait", 2, "--json", "--broker", mosquitto.url)
    assert {
        (each["sparkplug"], each["metric"], each["value"]) for each in json.loads(listed.stdout)["numbers"]
    } == {
        ("Works/Edge 1", "Meter/Cost", 84.625),
        ("Works/Edge 1/Kiln", "Zone 1/T SP", 80),
        ("Works/Edge 1/Kiln", "Drum 1/Tilt", 4),
    }
    assert (count(probe, "NCMD"), count(probe, "DCMD")) == (2, 0)


def test_the_example_drives_the_simulator_under_its_acl(tmp_path, spawn, listen):
    rehearsal = Rehearsal(tmp_path, spawn)
    broker = rehearsal.stock_broker()
    broker.files["/mosquitto/config/acl"] += (DEPLOY / "examples/sparkplug.acl").read_text()
    rehearsal.start_broker(broker)
    viewer = listen(rehearsal, *rehearsal.login("viewer"))
    example = (DEPLOY / "examples/sparkplug.toml").read_text("utf-8")
    commands = [line.split()[1:] for line in example.splitlines() if line.startswith("#   rto")]
    for user, command in zip(("simulator", "service"), commands, strict=True):
        login = dict(zip(("RTO_USERNAME", "RTO_PASSWORD"), rehearsal.login(user), strict=True))
        words = [word.replace("deploy/examples", "/etc/rto") for word in command]
        login["RTO_BROKER"] = "mqtt://mosquitto:1883"
        process = rehearsal.start(user, Container(words, login, {"/etc/rto/sparkplug.toml": example}))
        process.says("serving" if user == "simulator" else "starting")
    tracks(viewer, "tank", evaluations=2)
    first = viewer.messages("rto/tank/samples")[0]["samples"][0]
    assert (first["x"], first["value"]) == ({"F_B": 4, "T": 80}, pytest.approx(175.6, abs=2))
    rehearsal.processes["simulator"].kill()
    viewer.wait(
        "rto/tank/status", lambda status: "plant/williams-otto is offline" in status.get("reason", "")
    )
