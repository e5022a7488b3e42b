"""One loop's life: open its history, connect, claim the plant, drive it, stop."""

import asyncio
import contextlib
import time
from pathlib import Path

import structlog

from rto_service.config.file import Config
from rto_service.journal.format import HistoryError
from rto_service.journal.writer import HistoryInUseError, Journal
from rto_service.logs import Throttle
from rto_service.protocol import State
from rto_service.service.driver import Driver
from rto_service.service.lookout import Lookout
from rto_service.service.metrics import LoopMetrics
from rto_service.service.tenure import Tenure
from rto_service.tasks import first_of

RESTART_WAIT = 5.0  # seconds, after a fault of our own
LOOK_AGAIN = 0.5


class Runner:
    def __init__(self, name: str, config: Config, data: Path, lookout: Lookout, metrics: LoopMetrics) -> None:
        self.name = name
        self._config = config
        self._data = data
        self._lookout = lookout
        self._metrics = metrics
        self._log = structlog.get_logger().bind(loop=name)

    async def run(self, stop: asyncio.Event) -> None:
        """Nothing that goes wrong here reaches the other loops."""
        throttle = Throttle()
        while not stop.is_set():
            try:
                await self._run_once(stop)
                return
            except HistoryInUseError as error:
                if throttle.admit("in use", time.monotonic()):
                    self._log.warning("moving nothing", reason=str(error))
                wait = LOOK_AGAIN
            except HistoryError as error:
                self._metrics.failure = f"{self.name}: {error}"
                self._log.error("cannot run", reason=str(error))
                return
            except Exception:
                if throttle.admit("crash", time.monotonic()):
                    self._log.exception("internal error; restarting this loop from its history")
                self._metrics.state = State.LOST
                wait = RESTART_WAIT
            await first_of(stop.wait(), asyncio.sleep(wait))

    async def _run_once(self, stop: asyncio.Event) -> None:
        journal = await asyncio.to_thread(Journal, self._data, self.name, self._config.history)
        with contextlib.closing(journal):
            driver = Driver(self.name, self._config, journal, self._metrics)
            await first_of(Tenure(driver, self._lookout).hold(), driver.run(), _wind_down(driver, stop))


async def _wind_down(driver: Driver, stop: asyncio.Event) -> None:
    await stop.wait()
    await driver.stop()
