"""Child processes that cannot outlive their parent."""

import asyncio
import contextlib
import os
import socket
import subprocess
import sys
from collections.abc import AsyncIterator
from pathlib import Path
from typing import NamedTuple, NoReturn

from rto_service.errors import RunError, UsageError

EXIT_WITH_PARENT = "_RTO_EXIT_WITH_PARENT"  # a child with this variable exits when its standard input closes


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


class Child(NamedTuple):
    name: str
    process: asyncio.subprocess.Process
    log: Path

    async def fails(self) -> NoReturn:
        """Waits for an exit that nobody asked for."""
        status = await self.process.wait()
        last_lines = "\n".join(self.log.read_text(errors="replace").strip().splitlines()[-3:])
        if status == 2:
            raise UsageError(last_lines.removeprefix("rto-sim: ").removeprefix("rto: "))
        raise RunError(f"the {self.name} ended with status {status}\n{last_lines}".strip())


@contextlib.asynccontextmanager
async def child(name: str, folder: Path, *command: object) -> AsyncIterator[Child]:
    """Runs a command with its output in `folder`, and without the RTO_* settings meant for another broker."""
    log = folder / f"{name}.log"
    environment = {key: value for key, value in os.environ.items() if not key.startswith("RTO_")}
    with log.open("wb") as out:
        process = await asyncio.create_subprocess_exec(
            *map(str, command),
            stdin=subprocess.PIPE,
            stdout=out,
            stderr=out,
            env=environment | {EXIT_WITH_PARENT: "1"},
            start_new_session=True,  # so that Ctrl-C reaches the parent alone, which stops them in order
        )
    try:
        yield Child(name, process, log)
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.terminate()
            try:
                await asyncio.wait_for(process.wait(), 5)
            except TimeoutError:
                process.kill()
                await process.wait()


def python_module(module: str) -> tuple[str, ...]:
    """The command for one of our modules, which a folder of that name where the user stands cannot shadow."""
    return (sys.executable, "-P", "-m", module)


async def until_listening(port: int) -> None:
    while True:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        await asyncio.sleep(0.05)
