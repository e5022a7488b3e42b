"""A broker, a simulator and the service as child processes, with the monitors in this one."""

import asyncio
import contextlib
import os
import sys
import tempfile
import threading
import webbrowser
from dataclasses import dataclass, field, replace
from pathlib import Path

from rto_service.children import Child, child, free_port, python_module, until_listening
from rto_service.config.broker import Broker
from rto_service.monitor.account import BENEFIT, earnings
from rto_service.monitor.board import Board, LoopView
from rto_service.monitor.dashboard import serve_dashboard
from rto_service.monitor.feed import follow
from rto_service.monitor.formatting import percent
from rto_service.monitor.terminal import show
from rto_service.names import topic_level
from rto_service.optimizers import ALGORITHMS
from rto_service.optimizers.plant_model import NAME as PLANT_MODEL
from rto_service.tasks import first_of

FUNCTION_SPEED = 0.5  # ticks a second
FUNCTION_LATENCY = 0.004  # seconds; keeps the CPU load low
MOVES_A_SECOND = 10  # for a reactor at its default speed
PRICE_PERIOD = 1500  # settling times
MODEL_MOVES_A_SECOND = 1  # slow enough to watch each move
CONDITIONS_PERIOD = 1200  # settling times, in which the feed and the prices change 40 times

Arguments = list[object]


@dataclass(frozen=True)
class DemoReactor:
    """What an engineer would know of the plant, to write its config."""

    variables: dict[str, tuple[float, float]]
    settling_time: float  # simulated seconds
    noise: float
    formula: str  # of the objective, over the measurements and the conditions
    measurements: tuple[str, ...]  # that the formula needs
    disturbances: tuple[str, ...]
    parameters: tuple[str, ...]
    limited: tuple[str, ...] = ()
    goal: str = "maximize"
    tag: str = "profit"  # on which the plant publishes the objective
    algorithm: str = ALGORITHMS[0]
    pace: float = 1.0  # a share of the usual speed, for a plant with many tags to publish
    wider: dict[str, tuple[float, float]] = field(default_factory=dict)  # bounds for a feed that changes


def _williams_otto(lowest_feed: float, price_e: float, price_a: float) -> DemoReactor:
    return DemoReactor(
        {"F_B": (lowest_feed, lowest_feed + 3), "T": (70, 100)},
        1800,
        noise=0.3,
        formula=f"(F_A + F_B) * (price_P * x_P + {price_e} * x_E) - {price_a} * F_A - price_B * F_B",
        measurements=("x_P", "x_E"),
        disturbances=("F_A",),
        parameters=("price_P", "price_B"),
    )


REACTORS = {
    "williams-otto": _williams_otto(3, 25.92, 76.23),
    "williams-otto-limits": replace(
        _williams_otto(4, 20.92, 79.23), limited=("x_A", "x_G"), wider={"F_B": (2, 7)}
    ),
    "cstr": DemoReactor(
        {"T_in": (350, 480)},
        300,
        noise=0.001,
        formula="price_B * C_B - (0.001657 * T_in) ** 2",
        measurements=("C_B",),
        disturbances=("C_A_in",),
        parameters=("price_B",),
    ),
    "evaporator": DemoReactor(
        {"F3": (15, 60), "P100": (180, 400), "F200": (100, 400)},
        14_400,
        noise=6.0,
        formula="price_steam * F100 + price_water * F200 + 1.009 * (F2 + F3)",
        measurements=("F100", "F2"),
        disturbances=("F1", "X1", "T1", "T200"),
        parameters=("price_steam", "price_water"),
        limited=("X2", "P2"),
        goal="minimize",
        tag="cost",
        algorithm=PLANT_MODEL,
        pace=0.5,
    ),
}


def tags_config(plant: str, reactor: DemoReactor, speed: float, *, modelled: bool = False) -> str:
    """Steps of 5% of each range, or 10% if modelled. Units and limits come from the simulator's `info`."""
    root, settle = f"plant/{plant}", reactor.settling_time / speed
    objective, steps, average = (reactor.formula, 10, 5) if modelled else (reactor.tag, 20, 2)
    lines = [f"[loops.{plant}]", 'link = "tags"', f'goal = "{reactor.goal}"', f'objective = "{objective}"']
    lines += [f"settle = {settle!r}", f"average = {average}", "timeout = 10.0"]
    for name, (low, high) in (reactor.variables | (reactor.wider if modelled else {})).items():
        lines.append(
            f"variables.{name} = {{ low = {low}, high = {high}, max_step = {(high - low) / steps}, "
            f'decimals = 3, topic = "{root}/set/{name}", readback = "{root}/readback/{name}" }}'
        )
    measured = (*reactor.measurements, *reactor.limited) if modelled else (reactor.tag, *reactor.limited)
    lines += [f'measurements.{name} = {{ topic = "{root}/tag/{name}" }}' for name in measured]
    if modelled:
        lines += [f'disturbances.{name} = {{ topic = "{root}/tag/{name}" }}' for name in reactor.disturbances]
        lines += [
            f'parameters.{name} = {{ topic = "{root}/parameter/{name}" }}' for name in reactor.parameters
        ]
    return "\n".join(lines)


async def run_demo(
    problem: str,
    chosen: str | None,
    speed: float | None,
    browse: bool,
    duration: float | None,
    stop: asyncio.Event,
) -> str:
    """Gives a one-line summary."""
    plain = problem.strip().lower().replace("_", "-")
    plant = plain if plain in REACTORS else topic_level(problem)
    algorithm = chosen or (REACTORS[plant].algorithm if plant in REACTORS else ALGORITHMS[0])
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
    modelled = algorithm == PLANT_MODEL
    moves_a_second = reactor.pace * (MODEL_MOVES_A_SECOND if modelled else MOVES_A_SECOND)
    speed = speed or reactor.settling_time * moves_a_second
    scenario, period = ("random-both", CONDITIONS_PERIOD) if modelled else ("price-steps", PRICE_PERIOD)
    serve += ["--sensor-noise", 1] if modelled else ["--noise", reactor.noise]
    serve += ["--speed", speed, "--link", "tags"]
    serve += ["--scenario", scenario, "--period", reactor.settling_time * period]
    (folder / "demo.toml").write_text(tags_config(plant, reactor, speed, modelled=modelled), encoding="utf-8")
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
    earned = "".join(f"; {each}" for each in earnings(loop.estimate) if each.label == BENEFIT)
    return f"{algorithm} tracked {loop.name} for {count:,} evaluations: estimate {x}{error}{earned}."
