"""Wires one loop's decisions to its link, its records and its topics."""

import asyncio
import contextlib
import itertools
import math
import secrets
import time
from collections.abc import Collection

from rto_service.config.file import Config
from rto_service.control.checkpoint import Mode
from rto_service.control.commands import obey
from rto_service.control.events import Cause, Event, Failed, Glimpsed, Ignored, Outcome, Purpose
from rto_service.control.loop import Loop
from rto_service.errors import RunError, UsageError
from rto_service.journal.format import HistoryError
from rto_service.journal.writer import Journal
from rto_service.links import Link
from rto_service.links.query import QueryLink
from rto_service.links.tags import TagsLink
from rto_service.mqtt import Incoming, Session
from rto_service.protocol import Command, PlantInfo, PlantStatus, PlantTopics, Response, State
from rto_service.service.metrics import LoopMetrics
from rto_service.service.publisher import Publisher
from rto_service.service.recorder import CLAIMING, CONNECTING, Recorder
from rto_service.service.restore import restore

LAST_REPLIES = 0.5  # seconds that a stop waits for the moves that are out


class Driver:
    """Every event ends in `_step`, which sends the moves that are due and publishes what has changed."""

    def __init__(self, name: str, config: Config, journal: Journal, metrics: LoopMetrics) -> None:
        own, prefixes = config.loops[name], config.topics
        self.name = name
        self.instance = secrets.token_hex(6)
        self.plant_topics = own.plant_topics(prefixes.plant_prefix)
        self.every_info_topic = PlantTopics.of("+", prefixes.plant_prefix).info
        self.drives = own.drives(prefixes.plant_prefix)
        self.link: Link = TagsLink(own) if own.link == "tags" else QueryLink(self.plant_topics, own.timeout)
        ids = (f"{self.instance}-{number}" for number in itertools.count(1))
        self.loop, self.ghosts = restore(journal, lambda saved: Loop(own, prefixes.plant_prefix, saved, ids))
        self._clock_offset = max(time.time(), self.loop.knowledge.newest_time) - time.monotonic()
        self.recorder = Recorder(name, self.loop, journal, metrics, [*self.ghosts, self.instance])
        self.publisher = Publisher(name, config, self.instance, self.loop, self.recorder)
        self._alarm = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._alarm_at = math.inf
        self._halted = asyncio.Event()
        self._disk_retry = -math.inf
        self._plant_state: str | None = None
        self.loop.block("broker", State.WAITING, CONNECTING)
        self._step()

    def now(self) -> float:
        """Seconds since 1970, on a clock that never jumps or runs back, even across a restart."""
        return self._clock_offset + time.monotonic()

    async def run(self) -> None:
        try:
            while True:
                await self._alarm.wait()
                self._alarm.clear()
                self._alarm_at = math.inf
                self._step(self.link.poll(self.now()))
        finally:
            if self._timer:
                self._timer.cancel()

    async def stop(self) -> None:
        """Leaves the plant where `on_stop` says, within `stop_timeout`, and publishes `stopped`."""
        self.loop.begin_stop()
        if self.loop.config.link == "tags":  # its reading could take longer than we have
            self._abandon_moves("the service stopped", sparing=Purpose.RETREAT)
        self._step()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self.loop.config.stop_timeout if self.loop.errand else LAST_REPLIES):
                await self._halted.wait()
        self.loop.end_stop()
        self._abandon_moves("the service stopped")
        self.recorder.checkpoint_soon()
        self._step()
        session, self.publisher.session = self.publisher.session, None
        if session:
            with contextlib.suppress(TimeoutError, RunError):
                async with asyncio.timeout(2.0):
                    await session.sync()

    def connected(self, session: Session) -> None:
        self.loop.block("claim", State.WAITING, CLAIMING)
        self.loop.clear("broker")
        self.publisher.connected(session)

    def disconnected(self, why: str) -> None:
        self.publisher.session = None
        self.loop.clear("claim")
        self.loop.block("broker", State.HOLDING if self.loop.heard else State.WAITING, why)
        self._abandon_moves(why)
        self._step()

    def claim(self) -> None:
        self.publisher.drives = self.drives
        self._step()

    def stand_by(self, why: str, *, claiming: bool) -> None:
        self.publisher.drives = self.drives if claiming else None
        self.loop.block("claim", State.HOLDING, why)
        self._abandon_moves(why)
        self._step()

    def take_over(self, *, displaced: bool) -> None:
        if displaced:
            self.loop.doubt_position()
        self.loop.clear("claim")
        self.loop.health.retry_now()
        self.publisher.announce()
        self._step()

    def repeat_status(self) -> None:
        self.publisher.repeat_status(self.now())
        self._alarm.set()

    def on_link_message(self, message: Incoming) -> None:
        if not self.loop.stopped:
            self._step(self.link.receive(message.topic, message.payload, message.retained, self.now()))

    def on_plant_info(self, info: PlantInfo | None, fault: str | None, others: Collection[str] = ()) -> None:
        self.recorder.dropped(self.loop.plant_info(info, others))
        if fault and info is None:
            self.loop.block("spec", State.WAITING, fault)  # it may hold bounds tighter than ours
        self._step()

    def on_plant_status(self, status: PlantStatus) -> None:
        loop = self.loop
        if status.state != "online":
            why = f"the plant is {status.state}, says {self.plant_topics.status}"
            if loop.health.fault != why:
                loop.health.suspect(why)
                self._abandon_moves(why)
        elif loop.health.blind and self._plant_state != "online":
            self._abandon_moves("the plant came online")
            loop.health.retry_now()
        self._plant_state = status.state
        self._step()

    def on_command(self, command: Command) -> Response:
        try:
            obey(self.loop, command)
            response = Response(id=command.id, ok=True)
        except UsageError as error:
            response = Response(id=command.id, ok=False, error=str(error))
        self.recorder.command(command, response, self.now())
        self.publisher.estimate_may_have_changed()
        self._step()
        return response

    def _step(self, events: list[Event] | None = None) -> None:
        now, loop = self.now(), self.loop
        for event in events or ():
            if isinstance(event, Ignored):
                self.recorder.ignored(event, now)
            elif isinstance(event, Glimpsed):
                loop.watch(event.outputs)
            else:
                self._finish(event, now)
        if loop.mode is Mode.TRIPPED:
            self._abandon_moves("a hard limit was broken", sparing=Purpose.RETREAT)
        self._write_history(now, send_moves=True)
        self.publisher.update(now)
        self._write_history(now, send_moves=False)
        if loop.stopping and loop.can_stop(now):
            self._halted.set()
        disk = self._disk_retry if self._disk_retry > now else math.inf
        self._wake_at(min(self.link.next_poll(now), loop.next_try(), self.publisher.next_update(), disk), now)

    def _write_history(self, now: float, *, send_moves: bool) -> None:
        """No move is sent unless it is on record."""
        if now < self._disk_retry:
            return
        try:
            if send_moves:
                self.recorder.checkpoint_if_due(now)
                self.loop.clear("history")
                self._send_moves(now)
            else:
                self.recorder.journal.commit()
        except HistoryError as error:
            self._disk_retry = now + min(self.loop.config.timeout, 5.0)
            self.loop.block("history", State.HOLDING, str(error))
            self._alarm.set()

    def _send_moves(self, now: float) -> None:
        loop, session = self.loop, self.publisher.session
        if session is None:
            return
        if not loop.out:
            loop.locate(*self.link.locate(loop.knowledge.guard, now))
        while move := loop.next_move(now):
            try:
                self.recorder.move(move, time.time(), now)
            except HistoryError:
                loop.unsent(move)
                raise
            loop.sent(move, now)
            for topic, payload in self.link.begin(move, self.now(), time.time()):
                session.publish(topic, payload, qos=loop.config.qos)

    def _finish(self, outcome: Outcome, now: float) -> None:
        move = self.loop.out[outcome.id].move
        outcome, wall_time = self.loop.finish(outcome, now), time.time()
        self.recorder.outcome(outcome, wall_time, now)
        self.publisher.sample(move, outcome, wall_time)

    def _abandon_moves(self, why: str, sparing: Purpose | None = None) -> None:
        for id, pending in list(self.loop.out.items()):
            if pending.move.purpose is not sparing:
                failure = Failed(id, Cause.ABANDONED, f"not waited for: {why}", applied=self.link.abandon(id))
                self._finish(failure, self.now())

    def _wake_at(self, when: float, now: float) -> None:
        if when < self._alarm_at:
            if self._timer:
                self._timer.cancel()
            self._alarm_at = when
            self._timer = asyncio.get_running_loop().call_later(max(when - now, 0.001), self._alarm.set)
