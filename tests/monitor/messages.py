"""A loop's messages, written by hand so that the tests hold the monitors to the wire format."""

import json
from datetime import UTC, datetime

from rto_service.monitor.board import Board

NOW = 1.8e9
VARIABLES = {"F": {"low": 0, "high": 10, "unit": "kg/s"}, "T": {"low": 50, "high": 150, "unit": "°C"}}
HOSTILE = '<img src=x onerror="window.ran=1"><a href="#x">[bold]'


def iso(time):
    return datetime.fromtimestamp(time, UTC).isoformat()


def info(**fields):
    known = {"plant": "r1", "goal": "maximize", "algorithm": "dhciac-track", "variables": VARIABLES}
    return known | {"limits": {"x_G": {"max": 0.08}}, "truth_topic": "plant/r1/truth"} | fields


def status(state="tracking", time=NOW, **fields):
    return {"state": state, "heartbeat": 5, "time": iso(time)} | fields


def estimate(time=NOW, **fields):
    known = {"x": {"F": 4, "T": 90}, "value": 120, "start_value": 100, "evaluations": 7}
    return known | {"time": iso(time)} | fields


def sample(time=NOW, **fields):
    return {
        "id": "a",
        "time": iso(time),
        "x": {"F": 5, "T": 80},
        "value": 110,
        "outputs": {"x_G": 0.07},
    } | fields


def truth(**fields):
    return {"t": 1, "x": {"F": 5, "T": 100}, "value": 125} | fields


def send(board, leaf, message, now=NOW, loop="r1", retained=False):
    payload = message if isinstance(message, bytes) else json.dumps(message).encode()
    if leaf == "truth":
        board.receive_truth("plant/r1/truth", payload, now)
    else:
        board.receive(f"rto/{loop}/{leaf}", payload, now, retained)


def tracking_board(*names):
    board = Board()
    board.fault = None
    for name in names or ["r1"]:
        for leaf, message in {"info": info(), "status": status(), "estimate": estimate()}.items():
            send(board, leaf, message, loop=name)
    return board
