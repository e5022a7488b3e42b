"""What a command needs from its operating system, where Linux, macOS and Windows differ."""

import asyncio
import io
import math
import os
import select
import selectors
import signal
import sys
import threading

SELECT_LIMIT = 512  # sockets in one call, on Windows
SIGNAL_DELAY = 0.2  # seconds
GROUP_DELAY = 0.005  # seconds that one group of sockets may wait for another


class WindowsSelector(selectors.SelectSelector):
    """On Windows, select() takes a limited number of sockets, and Ctrl-C does not interrupt it."""

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        keys = list(self.get_map().values())
        longest = SIGNAL_DELAY if len(keys) <= SELECT_LIMIT else GROUP_DELAY
        wait = max(0.0, min(longest, math.inf if timeout is None else timeout))
        ready: list[tuple[selectors.SelectorKey, int]] = []
        while keys:
            group, keys = keys[:SELECT_LIMIT], keys[SELECT_LIMIT:]
            readers = [key.fd for key in group if key.events & selectors.EVENT_READ]
            writers = [key.fd for key in group if key.events & selectors.EVENT_WRITE]
            # Windows reports a failed connect in the third list.
            readable, writable, failed = select.select(
                readers, writers, writers, 0 if keys or ready else wait
            )
            ready += [(self.get_key(fd), selectors.EVENT_READ) for fd in readable]
            ready += [(self.get_key(fd), selectors.EVENT_WRITE) for fd in {*writable, *failed}]
        return ready


def new_event_loop() -> asyncio.AbstractEventLoop:
    """A selector loop, since Windows' default loop cannot watch a socket for paho. It has no subprocesses."""
    only_select = selectors.DefaultSelector is selectors.SelectSelector  # type: ignore[comparison-overlap]
    return asyncio.SelectorEventLoop(WindowsSelector() if only_select else None)


def stop_signals() -> list[int]:
    """Ctrl-C, SIGTERM, Windows' Ctrl-Break, and a hang-up unless under nohup."""
    found = {name: getattr(signal, name, None) for name in ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP")}
    return [
        number
        for name, number in found.items()
        if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN)
    ]


def prepare_output() -> None:
    """A character that the output's encoding lacks is printed as an escape, like \\u0394."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # under pythonw, or as a Windows service
            setattr(sys, name, open(os.devnull, "w", encoding="utf-8"))  # noqa: PTH123, SIM115
        if isinstance(stream := getattr(sys, name), io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def exit_with_parent() -> None:
    """Standard input is a pipe from the parent, which closes however the parent ends."""
    # On Windows, a read that waits on standard input itself blocks the import of numpy (numpy issue 24290).
    pipe = os.dup(0)
    with open(os.devnull, "rb") as nothing:  # noqa: PTH123
        os.dup2(nothing.fileno(), 0)

    def wait() -> None:
        os.read(pipe, 1)
        os._exit(1)

    threading.Thread(target=wait, name="parent", daemon=True).start()
