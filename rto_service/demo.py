"""A broker, a simulator and the service as child processes, with the monitors in this one."""

import asyncio
import contextlib
import os
import sys
import tempfile
import threading
import webbrowser
from dataclasses import dataclass
from pathlib import Path

from rto_service.children import Child, child, free_port, python_module, until_listening
from rto_service.config.broker import Broker
from rto_service.monitor.board import Board, LoopView
from rto_service.monitor.dashboard import serve_dashboard
from rto_service.monitor.feed import follow
from rto_service.monitor.formatting import percent
from rto_service.monitor.terminal import show
from rto_service.names import topic_level
from rto_service.tasks import first_of

FUNCTION_SPEED = 0.5  # ticks a second
FUNCTION_LATENCY = 0.004  # seconds; keeps the CPU load low
MOVES_A_SECOND = 10  # for a reactor at its default speed
PRICE_PERIOD = 1500  # settling times

Arguments = list[object]


@dataclass(frozen=True)
class DemoReactor:
    """What an engineer would know of the plant, to write its config."""

    variables: dict[str, tuple[float, float]]
    settling_time: float  # simulated seconds
    noise: float
    limited: tuple[str, ...] = ()


REACTORS = {
    "williams-otto": DemoReactor({"F_B": (3, 6), "T": (70, 100)}, 1800, noise=0.3),
    "williams-otto-limits": DemoReactor(
        {"F_B": (4, 7), "T": (70, 100)}, 1800, noise=0.3, limited=("x_A", "x_G")
    ),
    "cstr": DemoReactor({"T_in": (350, 480)}, 300, noise=0.001),
}


def tags_config(plant: str, reactor: DemoReactor, speed: float) -> str:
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


async def run_demo(
    problem: str,
    algorithm: str,
    speed: float | None,
    browse: bool,
    duration: float | None,
    stop: asyncio.Event,
) -> str:
    """Gives a one-line summary."""
    plain = problem.strip().lower().replace("_", "-")
    plant = plain if plain in REACTORS else topic_level(problem)
    board, address = Board(), Broker("mqtt", "127.0.0.1", free_port())

    async def start(name: str, module: str, *arguments: object) -> Child:
        return await children.enter_async_context(child(name, folder, *python_module(module), *arguments))

    async def run_all() -> None:
        serve, run = _arguments(plant, algorithm, speed, folder)
        broker = await start("broker", "rto_service", "broker", "--port", address.port)
        await first_of(until_listening(address.port), broker.fails())
        served = await start("simulator", "simulators", "serve", problem, *serve, "--broker", address)
        service = await start("service", "rto_service", "run", *run, "--broker", address)
        async with serve_dashboard(board, address, port=0) as url:
            print(f"Broker at {address}. Dashboard at {url} Ctrl-C ends the demo.", flush=True)
            watching = _watch(board, plant, url if browse else None, duration)
            await first_of(follow(address, board), watching, broker.fails(), served.fails(), service.fails())

    with tempfile.TemporaryDirectory(prefix="rto-demo-", ignore_cleanup_errors=True) as temporary:
        folder = Path(temporary)
        async with contextlib.AsyncExitStack() as children:
            await first_of(run_all(), stop.wait())
            return _result(board.loops.get(plant), algorithm)


def _arguments(plant: str, algorithm: str, speed: float | None, folder: Path) -> tuple[Arguments, Arguments]:
    """For `rto-sim serve`, and for `rto run`."""
    serve: Arguments = ["--name", plant]
    run: Arguments = ["--algorithm", algorithm, "--data", folder]
    if (reactor := REACTORS.get(plant)) is None:
        serve += ["--speed", speed or FUNCTION_SPEED, "--smooth", "--latency", FUNCTION_LATENCY]
        return serve, [*run, "--plant", plant]
    speed = speed or reactor.settling_time * MOVES_A_SECOND
    serve += ["--speed", speed, "--link", "tags", "--noise", reactor.noise]
    serve += ["--scenario", "price-steps", "--period", reactor.settling_time * PRICE_PERIOD]
    (folder / "demo.toml").write_text(tags_config(plant, reactor, speed), encoding="utf-8")
    return serve, [*run, folder / "demo.toml"]


async def _watch(board: Board, plant: str, url: str | None, duration: float | None) -> None:
    while plant not in board.loops:  # noqa: ASYNC110
        await asyncio.sleep(0.05)
    # Without a screen, a text browser would take over the terminal.
    if url and (sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & set(os.environ)):
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
    await first_of(show(board), asyncio.sleep(duration) if duration else asyncio.Event().wait())


def _result(loop: LoopView | None, algorithm: str) -> str:
    if loop is None or loop.estimate is None:
        return "The demo ended before the first reading."
    x = ", ".join(f"{name}={value:.4g}" for name, value in loop.estimate.x.items())
    error = "" if loop.error is None else f", {percent(loop.error)} of the range from the true optimum"
    count = loop.estimate.evaluations
    return f"{algorithm} tracked {loop.name} for {count:,} evaluations: estimate {x}{error}."
