import re
import shlex
import sys

import pytest

from tests.deploy.rehearsal import DEPLOY, Container, tracks
from tests.support import require, run, wait_for

UNIT = (DEPLOY / "systemd/rto.service").read_text()
EXAMPLES = {path.stem: path.read_text("utf-8") for path in DEPLOY.glob("examples/*.toml")}


def setting(key):
    return re.search(rf"^{key}=(.*)$", UNIT, re.M)[1]


def commented_commands(example):
    return [shlex.split(line) for line in re.findall(r"^#   (rto.*)$", EXAMPLES[example], re.M)]


def start_as(rehearsal, user, command):
    """Starts a command from an example's comment, with the deployment's broker in its environment."""
    login = {"RTO_USERNAME": user, "RTO_PASSWORD": rehearsal.secrets[f"{user}.password"]}
    files = {f"/etc/rto/{name}.toml": text for name, text in EXAMPLES.items()}
    command = [word.replace("deploy/examples/", "/etc/rto/") for word in command]
    return rehearsal.start(user, Container(command, {"RTO_BROKER": "mqtt://mosquitto:1883", **login}, files))


def test_systemd_accepts_the_unit_and_rates_it_well_confined(tmp_path):
    unit = tmp_path / "rto.service"
    unit.write_text(UNIT.replace("/opt/rto/bin/rto", sys.executable))  # it checks that the program exists
    verified = run(require("systemd-analyze"), "verify", "--recursive-errors=no", unit)
    assert verified.returncode == 0
    assert "rto.service" not in verified.stderr
    rated = run(require("systemd-analyze"), "security", "--offline=true", "--threshold=15", unit)
    assert rated.returncode == 0, rated.stdout


def test_the_units_command_runs_the_query_example(rehearsal, listen):
    rehearsal.start_broker()
    viewer = listen(rehearsal, *rehearsal.login("viewer"))
    start_as(rehearsal, "simulator", commented_commands("query")[0])
    environment = dict(
        pair.split("=") for pair in setting("Environment").replace("%d", "/run/secrets").split()
    )
    files = {
        f"/run/secrets/{setting('LoadCredential').split(':')[0]}": rehearsal.secrets["service.password"],
        "/etc/rto/rto.toml": EXAMPLES["query"],
    }
    command = setting("ExecStart").removeprefix("/opt/rto/bin/").split()
    unit = Container(command, {"RTO_BROKER": "mqtt://mosquitto:1883", **environment}, files)
    service = rehearsal.start("unit", unit)
    tracks(viewer, "reactor")
    assert service.stop() == 0
    viewer.wait("rto/reactor/status", lambda status: status["state"] == "stopped")


def test_the_tags_example_drives_the_dynamic_reactor_under_the_acl(rehearsal, listen):
    rehearsal.start_broker()
    viewer = listen(rehearsal, *rehearsal.login("viewer"))
    for user, command in zip(("simulator", "service"), commented_commands("tags"), strict=True):
        start_as(rehearsal, user, command)
    tracks(viewer, "tank", evaluations=2)
    first = viewer.messages("rto/tank/samples")[0]["samples"][0]
    assert first["x"] == {"F_B": 4, "T": 80}
    assert first["value"] == pytest.approx(175.6, abs=2)


def test_the_plc_example_reads_its_gateway_and_moves_only_when_approved(mosquitto, spawn, listen, tmp_path):
    # Its two minutes of settling are the one thing changed.
    (tmp_path / "plc.toml").write_text(EXAMPLES["plc"].replace("settle = 120.0", "settle = 0.1"), "utf-8")
    gateway = listen(mosquitto)
    spawn("rto", "run", "plc.toml", "--broker", mosquitto.url, env={"RTO_PASSWORD": "unchecked"})
    values = [{"id": "AirTemp", "v": 80.0, "q": True}, {"id": "Moisture", "v": 8.0, "q": True}]
    values.append({"id": "Running", "v": True, "q": True})

    def setpoints():
        return [
            written[0]["v"] for written in gateway.messages("dryer/write") if written[0]["id"] == "AirTemp"
        ]

    def proposal():
        gateway.publish("dryer/data", {"values": values})
        gateway.publish("meter/power", "100")
        return (gateway.latest("rto/dryer/status") or {}).get("move")

    def approve(move):
        assert set(setpoints()) <= {80}
        gateway.publish("rto/dryer/command", {"id": move["id"], "action": "approve", "move": move["id"]})
        wait_for(lambda: move["x"]["air"] in setpoints())

    move = wait_for(proposal)
    while move["x"]["air"] == 80:
        approve(move)
        move = wait_for(lambda old=move: (new := proposal()) != old and new)
    approve(move)
    assert gateway.wait("rto/dryer/estimate")["value"] == pytest.approx(0.11 * 100 + 40 * 8)
