"""A broker, a simulator and the service as child processes, with the monitors in this one."""

import asyncio
import contextlib
import os
import sys
import tempfile
import threading
import time
import webbrowser
from dataclasses import dataclass
from pathlib import Path

from rto_service.children import Child, child, free_port, python_module, until_listening
from rto_service.config.broker import Broker
from rto_service.monitor.board import Board
from rto_service.monitor.dashboard import serve_dashboard
from rto_service.monitor.feed import follow
from rto_service.monitor.glance import glance
from rto_service.monitor.terminal import show
from rto_service.names import topic_level
from rto_service.tasks import first_of

FUNCTION_SPEED = 0.5  # ticks a second
FUNCTION_LATENCY = 0.004  # seconds; it spares the laptop's fan
MOVES_A_SECOND = 10  # for a reactor at its default speed


@dataclass(frozen=True)
class Reactor:
    """What an engineer would know of the plant, to write its config."""

    variables: dict[str, tuple[float, float]]
    settling_time: float  # simulated seconds
    noise: float
    limited: tuple[str, ...] = ()


REACTORS = {
    "williams-otto": Reactor({"F_B": (3, 6), "T": (70, 100)}, 1800, noise=0.3),
    "williams-otto-limits": Reactor({"F_B": (4, 7), "T": (70, 100)}, 1800, noise=0.3, limited=("x_A", "x_G")),
    "cstr": Reactor({"T_in": (350, 480)}, 300, noise=0.001),
}


def tags_config(plant: str, reactor: Reactor, speed: float) -> str:
    """Steps of 5% of each range. Units and limits come from the simulator's `info`."""
    root, settle = f"plant/{plant}", reactor.settling_time / speed
    lines = [f"[loops.{plant}]", 'link = "tags"', 'goal = "maximize"', 'objective = "profit"']
    lines += [f"settle = {settle!r}", "average = 2", "timeout = 10.0"]
    for name, (low, high) in reactor.variables.items():
        lines.append(
            f"variables.{name} = {{ low = {low}, high = {high}, max_step = {(high - low) / 20}, "
            f'decimals = 3, topic = "{root}/set/{name}", readback = "{root}/readback/{name}" }}'
        )
    lines += [
        f'measurements.{name} = {{ topic = "{root}/tag/{name}" }}' for name in ("profit", *reactor.limited)
    ]
    return "\n".join(lines)


class Demo:
    def __init__(self, problem: str, algorithm: str, speed: float | None, open_browser: bool) -> None:
        plain = problem.strip().lower().replace("_", "-")
        self._reactor = REACTORS.get(plain)
        self._problem = problem
        self._plant = plain if self._reactor else topic_level(problem)
        self._algorithm = algorithm
        self._speed = speed or (
            self._reactor.settling_time * MOVES_A_SECOND if self._reactor else FUNCTION_SPEED
        )
        self._open_browser = open_browser
        self._board = Board()

    async def run(self, stop: asyncio.Event, duration: float | None) -> str:
        """Gives a one-line summary."""
        with tempfile.TemporaryDirectory(prefix="rto-demo-", ignore_cleanup_errors=True) as folder:
            async with contextlib.AsyncExitStack() as children:
                await first_of(self._play(children, Path(folder), duration), stop.wait())
                return self._summarize()

    async def _play(self, children: contextlib.AsyncExitStack, folder: Path, duration: float | None) -> None:
        async def start(name: str, module: str, *arguments: object) -> Child:
            return await children.enter_async_context(child(name, folder, *python_module(module), *arguments))

        address = Broker("mqtt", "127.0.0.1", free_port())
        broker = await start("broker", "rto_service", "broker", "--port", address.port)
        await first_of(until_listening(address.port), broker.fails())
        plant = await start("simulator", "simulators", "serve", *self._plant_arguments(), "--broker", address)
        service = await start(
            "service", "rto_service", "run", *self._loop_arguments(folder), "--broker", address
        )
        async with serve_dashboard(self._board, address, port=0) as url:
            print(f"Broker at {address}. Dashboard at {url} Ctrl-C ends the demo.", flush=True)
            watching = self._watch(url, duration)
            await first_of(
                follow(address, self._board), watching, broker.fails(), plant.fails(), service.fails()
            )

    async def _watch(self, url: str, duration: float | None) -> None:
        while self._plant not in self._board.loops:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        # Without a screen, a text browser would take over the terminal.
        if self._open_browser and (
            sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & set(os.environ)
        ):
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        await first_of(show(self._board), asyncio.sleep(duration) if duration else asyncio.Event().wait())

    def _plant_arguments(self) -> list[object]:
        common: list[object] = [self._problem, "--name", self._plant, "--speed", self._speed]
        if self._reactor is None:
            return [*common, "--smooth", "--latency", FUNCTION_LATENCY]
        period = self._reactor.settling_time * 1500
        return [
            *common,
            "--link",
            "tags",
            "--noise",
            self._reactor.noise,
            "--scenario",
            "price-steps",
            "--period",
            period,
        ]

    def _loop_arguments(self, folder: Path) -> list[object]:
        common: list[object] = ["--algorithm", self._algorithm, "--data", folder / "data"]
        if self._reactor is None:
            return ["--plant", self._plant, *common]
        config = folder / "demo.toml"
        config.write_text(tags_config(self._plant, self._reactor, self._speed), encoding="utf-8")
        return [config, *common]

    def _summarize(self) -> str:
        loop = self._board.loops.get(self._plant)
        if loop is None or loop.estimate is None:
            return "The demo ended before the first reading."
        seen = glance(self._board, loop, time.time())
        x = ", ".join(f"{name}={value:.4g}" for name, value in loop.estimate.x.items())
        error = f", {seen.error} of the range from the true optimum" if loop.truth else ""
        count = loop.estimate.evaluations
        return f"{self._algorithm} tracked {self._plant} for {count:,} evaluations: estimate {x}{error}."
