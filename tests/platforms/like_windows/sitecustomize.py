"""With this folder on PYTHONPATH, Python on Unix has the limits of Python on Windows that can be imitated."""

import asyncio
import select
import selectors
import signal
import socket
import time

TICK = 1 / 64  # of Windows' clocks, before Python 3.13
SELECT_LIMIT = 512


def coarse(clock):
    return lambda: clock() // TICK * TICK


def limited_select(readers, writers, others, timeout=None, real=select.select):
    if max(len(readers), len(writers)) > SELECT_LIMIT:
        raise ValueError("too many file descriptors in select()")
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # Ctrl-C does not interrupt it
    try:
        return real(readers, writers, others, timeout)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)


def not_implemented(*_, **__):
    raise NotImplementedError


time.time, time.monotonic = coarse(time.time), coarse(time.monotonic)
select.select = limited_select
selectors.SelectSelector._select = staticmethod(limited_select)
selectors.DefaultSelector = selectors.SelectSelector
for method in ("_make_subprocess_transport", "add_signal_handler", "connect_read_pipe", "connect_write_pipe"):
    setattr(asyncio.SelectorEventLoop, method, not_implemented)
for module, name in ((signal, "SIGHUP"), (socket, "TCP_QUICKACK")):
    vars(module).pop(name, None)
