"""The yardstick of the `loop` suite: queries and replies through aiomqtt, and nothing else."""

import itertools
import json
import socket
import time

import aiomqtt

from rto_service.protocol import PlantTopics


async def bare_rate(port: int, topics: PlantTopics, seconds: float) -> float:
    """Evaluations a second, one at a time."""
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", port, socket_options=no_delay) as client:
        await client.subscribe(topics.reply)
        began = time.perf_counter()
        for count in itertools.count(1):
            await client.publish(topics.query, json.dumps({"id": str(count), "x": {"x1": 0.5, "x2": 1.5}}))
            json.loads((await anext(client.messages)).payload)
            if time.perf_counter() - began >= seconds:
                break
        return count / (time.perf_counter() - began)
