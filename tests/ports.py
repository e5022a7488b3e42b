"""Loopback ports that stay free until the test that asked has bound them.

A port that the system picks can go to any client's connection before a slow process binds it. These lie
below the ephemeral range of Linux, macOS and Windows, and each pytest-xdist worker has its own.
"""

import contextlib
import itertools
import os
import random
import socket

PORTS = range(10_000, 32_768)


def _own_ports():
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    ports = list(PORTS[worker :: int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))])
    random.SystemRandom().shuffle(ports)  # two test runs on one machine must not take the same order
    return ports


_own = _own_ports()
_turns = itertools.cycle(_own)


def free_port():
    for port in itertools.islice(_turns, len(_own)):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError(f"no port from {PORTS.start} to {PORTS[-1]} is free")
