"""Keeps a driver connected, and lets it move the plant only while nobody else does."""

import asyncio
import contextlib
import math
import time

from rto_service.control.claims import Claim, Claimant
from rto_service.mqtt import BrokerError, Session, Will, stay_connected
from rto_service.protocol import State, Status, utc
from rto_service.service.driver import Driver
from rto_service.service.inbox import Inbox
from rto_service.service.lookout import Lookout

LOOK_AGAIN = 0.5  # seconds
ECHO_TIME = 3.0
GHOST_GRACE = 0.3  # for an owner that we took for our ghost to speak up


class Tenure:
    def __init__(self, driver: Driver, lookout: Lookout) -> None:
        self._driver = driver
        self._lookout = lookout
        self._me = Claimant(driver.name, driver.instance, frozenset(driver.drives), driver.ghosts)
        self._inbox = Inbox(driver)
        self._news = asyncio.Event()
        self._displaced = False

    async def hold(self) -> None:
        driver = self._driver
        will = Status(
            state=State.LOST,
            reason="the service's connection died",
            instance=driver.instance,
            time=utc(time.time()),
        )
        self._lookout.listeners.add(self._on_status)
        try:
            while True:
                await stay_connected(
                    self._lookout.broker,
                    self._serve,
                    before=self._wait_for_our_name,
                    on_down=driver.disconnected,
                    will=Will(driver.publisher.topics.status, will.encode()),
                    keepalive=driver.loop.config.keepalive,
                )
        finally:
            self._lookout.listeners.discard(self._on_status)

    async def _wait_for_our_name(self) -> None:
        while True:
            await self._lookout.ready.wait()
            self._lookout.claims.withdraw(self._me)
            rival = self._rival()
            if rival is None or rival.loop != self._me.loop:
                return
            await self._next_news()

    async def _serve(self, session: Session) -> None:
        """Returns when another instance has our name, leaving its status alone."""
        driver, claims = self._driver, self._lookout.claims
        await self._inbox.subscribe(session)
        driver.connected(session)
        claimed_at, owning = math.inf, False
        try:
            while True:
                rival, now = self._rival(), time.monotonic()
                if rival and rival.loop == self._me.loop:
                    return
                if rival:
                    claimed_at, owning = math.inf, False
                elif claimed_at == math.inf:
                    claimed_at = now
                    driver.claim()
                elif owning:
                    pass
                elif claims.has_echoed(self._me):
                    owning = now - claimed_at >= GHOST_GRACE or not claims.is_haunted(self._me)
                    if owning:
                        driver.take_over(displaced=self._displaced)
                        self._displaced = False
                elif not self._lookout.ready.is_set():
                    raise BrokerError(f"lost the connection to {self._lookout.broker}")
                elif now - claimed_at > ECHO_TIME:
                    driver.stand_by(
                        f"the broker does not echo {driver.publisher.topics.status}, so the topic is denied: "
                        "its ACL must let this user write and read it",
                        claiming=True,
                    )
                await self._next_news(patient=owning)
        finally:
            driver.disconnected(f"lost the connection to {self._lookout.broker}")

    def _rival(self) -> Claim | None:
        rival = self._lookout.claims.rival(self._me, time.monotonic())
        if rival:
            self._displaced = True
            if rival.loop == self._me.loop:
                self._driver.publisher.session = None
            self._driver.stand_by(
                f"the plant is already driven by the loop {rival.loop!r} of instance {rival.instance}; "
                "this one moves nothing until that one stops",
                claiming=False,
            )
        return rival

    def _on_status(self, loop: str, status: Status | None) -> None:
        me = self._me
        if loop == me.loop or (status and not me.drives.isdisjoint(status.drives or ())):
            self._news.set()
        overwritten = status is None or status.instance != me.instance or status.state is State.LOST
        if loop == me.loop and overwritten and self._lookout.claims.rival(me, time.monotonic()) is None:
            self._driver.repeat_status()

    async def _next_news(self, patient: bool = False) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(None if patient else LOOK_AGAIN):
                await self._news.wait()
        self._news.clear()
