"""`rto broker`."""

import asyncio
import os
from typing import Annotated

import typer

from rto_service.cli.common import run_async


def broker(
    port: Annotated[int, typer.Option(min=1, max=65535, metavar="N", help="The TCP port.")] = 1883,
    host: Annotated[str, typer.Option(help="The address to listen on. It has no passwords.")] = "127.0.0.1",
) -> None:
    """Run a small MQTT broker for trials. Use Mosquitto for a real plant.

    Example: rto broker --port 1883
    """
    from rto_service.mqtt.embedded import start_broker

    async def serve(stop: asyncio.Event) -> None:
        _running = await start_broker(host, port)
        print(f"Broker listening on mqtt://{host}:{port}", flush=True)
        await stop.wait()
        os._exit(0)  # it holds nothing worth saving, and amqtt's shutdown can hang

    run_async(serve)
