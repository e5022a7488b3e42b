"""`rto demo`."""

from typing import Annotated

import typer

from rto_service.cli.common import AlgorithmOption, DurationOption, positive, run_async
from rto_service.names import choose


def demo(
    problem: Annotated[str, typer.Argument(metavar="[PROBLEM]", help="A name from `rto-sim list`.")] = "APL",
    algorithm: AlgorithmOption = None,
    speed: Annotated[
        float | None,
        typer.Option(
            metavar="S", callback=positive, help="Ticks a second; for a reactor, simulated seconds."
        ),
    ] = None,
    duration: DurationOption = None,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Do not open the dashboard.")] = False,
) -> None:
    """Run a broker, a simulated plant and the service, and watch the optimum being tracked.

    Example: rto demo williams-otto --duration 60
    """
    from rto_service.demo import Demo
    from rto_service.optimizers import ALGORITHMS

    show = Demo(problem, choose(algorithm or ALGORITHMS[0], ALGORITHMS, "--algorithm"), speed, not no_browser)
    print(run_async(lambda stop: show.run(stop, duration)))
