"""Runs what a deployment's files would run, as plain processes on loopback.

Each container's command, environment and mounted files are used as written, but for three things: its paths
move under a folder of its own, its ports become free ones, and every address becomes 127.0.0.1.
"""

import json
import os
import re
import shutil
import sys
from dataclasses import dataclass, field
from http.client import HTTPConnection
from pathlib import Path

import pytest

from tests.ports import free_port
from tests.support import ROOT, listening, require, run, wait_for

DEPLOY = ROOT / "deploy"
_PATHS = re.compile(r"(?<![\w./-])/(etc/rto|run/secrets|mosquitto/config|var/lib/rto|tmp)\b")
_WEB_PORTS = re.compile(r"\b(8050|9108)\b")


def tool(name):
    """A checker from PyPI, which sits beside this Python, or else on the PATH."""
    return shutil.which(name, path=Path(sys.executable).parent) or require(name)


def dockerfile_command(instruction):
    """The JSON list on the Dockerfile's line that begins with this instruction."""
    return json.loads(
        re.search(rf"^{instruction} .*?(\[.*\])$", (DEPLOY / "Dockerfile").read_text(), re.M)[1]
    )


def read_folder(folder):
    return {path.name: path.read_text("utf-8") for path in folder.iterdir()}


@dataclass
class Container:
    command: list
    environment: dict = field(default_factory=dict)
    files: dict = field(default_factory=dict)  # path inside: text


class Rehearsal:
    def __init__(self, folder, spawn):
        if os.name != "posix":
            pytest.skip("the deployment's scripts need a POSIX shell")
        self._folder, self._spawn = folder, spawn
        self.port = free_port()
        self.web_ports, self.processes = {}, {}
        assert run(shutil.copy(DEPLOY / "make-secrets.sh", folder)).returncode == 0
        self.secrets = read_folder(folder / "secrets")

    def login(self, user):
        return user, self.secrets[f"{user}.password"]

    def start_broker(self, container=None):
        container = container or self.stock_broker()
        conf = "/mosquitto/config/mosquitto.conf"
        assert container.files[conf].count("\nlistener 1883\n") == 1
        # Started as root, Mosquitto would become a user that cannot read the test's files.
        loopback = f"\nuser root\nlistener {self.port} 127.0.0.1\n"
        container.files[conf] = container.files[conf].replace("\nlistener 1883\n", loopback)
        folders = [str(Path(require(program)).parent) for program in ("mosquitto", "mosquitto_passwd")]
        container.environment["PATH"] = os.pathsep.join([*folders, os.defpath])
        broker = self.start("mosquitto", container)
        wait_for(lambda: listening(self.port), lambda: f"the broker:\n{broker.output}")

    def start(self, name, container):
        self.web_ports[name] = free_port()
        (self._folder / name / "tmp").mkdir(parents=True)
        for inside, text in container.files.items():
            path = Path(self.moved(name, inside))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(self.moved(name, text), "utf-8")
        environment = {key: self.moved(name, value) for key, value in container.environment.items()}
        command = [self.moved(name, word) for word in container.command]
        self.processes[name] = self._spawn(*command, env=environment)
        return self.processes[name]

    def moved(self, name, text):
        text = _WEB_PORTS.sub(str(self.web_ports[name]), text).replace("0.0.0.0", "127.0.0.1")
        text = text.replace("mqtt://mosquitto:1883", f"mqtt://127.0.0.1:{self.port}")
        return _PATHS.sub(lambda found: f"{self._folder / name}{found[0]}", text)

    def request(self, name, path, body=None, token=None):
        """The status and the text of a container's answer."""
        wait_for(lambda: listening(self.web_ports[name]), lambda: f"{name}:\n{self.processes[name].output}")
        headers = {"Content-Type": "application/json"} | (
            {"Authorization": f"Bearer {token}"} if token else {}
        )
        connection = HTTPConnection("127.0.0.1", self.web_ports[name], timeout=30)
        try:
            connection.request("POST" if body else "GET", path, body and json.dumps(body), headers)
            response = connection.getresponse()
            return response.status, response.read().decode()
        finally:
            connection.close()

    def stock_broker(self):
        files = {
            f"/mosquitto/config/{name}": text for name, text in read_folder(DEPLOY / "mosquitto").items()
        }
        files |= {f"/run/secrets/{name}": text for name, text in self.secrets.items()}
        return Container(["sh", "/mosquitto/config/start.sh"], files=files)


def tracks(probe, loop, evaluations=5):
    probe.wait(f"rto/{loop}/status", lambda status: status["state"] == "tracking")
    probe.wait(f"rto/{loop}/estimate", lambda estimate: estimate["evaluations"] >= evaluations)
