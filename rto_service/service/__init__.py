"""Runs each loop as a task, wiring its control, link, journal and connection."""

import asyncio
import contextlib
import sys
from pathlib import Path

import structlog

from rto_service.config.broker import Broker
from rto_service.config.file import Config
from rto_service.errors import RunError
from rto_service.service.lookout import Lookout
from rto_service.service.metrics import Metrics
from rto_service.service.runner import Runner
from rto_service.tasks import first_of

log = structlog.get_logger()


async def run_service(config: Config, broker: Broker, data: Path, stop: asyncio.Event) -> None:
    """Runs until `stop` is set, or until no loop is left. Raises RunError if any could not run."""
    _allow_many_files()
    lookout = Lookout(broker, config.topics.rto_prefix)
    metrics = Metrics()
    runners = [Runner(name, config, data, lookout, metrics.of(name)) for name in config.loops]
    async with contextlib.AsyncExitStack() as stack:
        if config.http:
            from rto_service.service.http import http_app
            from rto_service.web import serving

            await stack.enter_async_context(serving(http_app(metrics), config.http.host, config.http.port))
            log.info("serving /healthz and /metrics", host=config.http.host, port=config.http.port)
        log.info("starting", loops=len(runners), broker=str(broker), data=str(data))
        keepalive = min(loop.keepalive for loop in config.loops.values())
        await first_of(lookout.run(keepalive), _run_all(runners, stop))
    if failures := [loop.failure for loop in metrics.loops.values() if loop.failure]:
        raise RunError("\n".join(failures))


async def _run_all(runners: list[Runner], stop: asyncio.Event) -> None:
    async with asyncio.TaskGroup() as loops:
        for runner in runners:
            loops.create_task(runner.run(stop), name=f"loop {runner.name}")


def _allow_many_files() -> None:
    """Each loop holds five, and the usual soft limit is 1,024."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with contextlib.suppress(ValueError, OSError):
            wanted = 10_000 if hard == resource.RLIM_INFINITY else min(hard, 10_000)
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
