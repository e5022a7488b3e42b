"""`rto run`."""

from pathlib import Path
from typing import Annotated

import typer

from rto_service.cli.common import (
    DEFAULT_DATA,
    AlgorithmOption,
    BrokerOption,
    DataOption,
    DurationOption,
    run_async,
)
from rto_service.errors import UsageError
from rto_service.names import choose, topic_level


def run(
    config_file: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG.toml]", help="The loops to run.")
    ] = None,
    plant: Annotated[
        str | None, typer.Option(metavar="NAME", help="Track this plant, as its `info` describes it.")
    ] = None,
    broker: BrokerOption = None,
    algorithm: AlgorithmOption = None,
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="Makes the search repeatable.")] = None,
    duration: DurationOption = None,
    data: DataOption = DEFAULT_DATA,
) -> None:
    """Run the service: move each plant, and publish where its optimum is.

    Example: rto run --plant apl
    """
    from rto_service.config.file import load_config
    from rto_service.logs import configure_logs
    from rto_service.optimizers import ALGORITHMS
    from rto_service.service import run_service

    if config_file is None and plant is None:
        raise UsageError("give a config file or --plant NAME; `rto init` writes a config")
    if data.exists() and not data.is_dir():
        raise UsageError(f"--data: {data} is not a folder")
    config = load_config(
        config_file,
        plant=None if plant is None else topic_level(plant),
        algorithm=None if algorithm is None else choose(algorithm, ALGORITHMS, "--algorithm"),
        seed=seed,
    )
    address = config.broker.resolve(broker, config_file.parent if config_file else Path())
    configure_logs()
    run_async(lambda stop: run_service(config, address, data, stop), duration)
