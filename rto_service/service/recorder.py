"""Writes what happens to a loop into its history, the log and the metrics."""

import random
import time

import structlog

from rto_service.control.checkpoint import Mode
from rto_service.control.events import Cause, Failed, Ignored, Move, Outcome
from rto_service.control.loop import Loop
from rto_service.journal.reader import EstimateRecord
from rto_service.journal.writer import Journal
from rto_service.logs import Throttle
from rto_service.protocol import Command, EstimateMessage, LoopInfo, Response, State
from rto_service.service.metrics import LoopMetrics
from rto_service.service.restore import Saved

CHECKPOINT_MOVES = 2000  # so a restart replays this many at most
CHECKPOINT_SECONDS = 300.0
REMEMBERED_INSTANCES = 10
ALARMING = (State.HOLDING, State.TRIPPED)

# Reasons that every connection passes through, and that the log can do without.
CONNECTING = "waiting for the broker"
CLAIMING = "checking that no other loop drives the plant"


class Recorder:
    def __init__(
        self, name: str, loop: Loop, journal: Journal, metrics: LoopMetrics, instances: list[str]
    ) -> None:
        self.journal = journal
        self.metrics = metrics
        self._loop = loop
        self._instances = instances[-REMEMBERED_INSTANCES:]
        self._log = structlog.get_logger().bind(loop=name)
        self._faults = Throttle()
        self._news = Throttle(burst=10)
        self._logged: tuple[State, str] | None = None
        self._sent: dict[str, float] = {}
        self._checkpointed: tuple[object, ...] = ()
        self._checkpoint_time = self._next_checkpoint = 0.0
        self._moves_since = self._relocations = 0
        knowledge = loop.knowledge
        metrics.evaluations = knowledge.evaluations
        journal.event(time.time(), "started", {"instance": instances[-1]})
        if knowledge.guard.last and len(instances) > 1:
            self._log.info("resuming", evaluations=knowledge.evaluations, setpoint=knowledge.guard.last)

    def move(self, move: Move, wall_time: float, now: float) -> None:
        self.journal.commit_move(move.id, wall_time, move.purpose, move.x)
        self._sent[move.id] = now
        self._moves_since += 1

    def outcome(self, outcome: Outcome, wall_time: float, now: float) -> None:
        sent = self._sent.pop(outcome.id)
        if isinstance(outcome, Failed):
            self.journal.failure(
                outcome.id, wall_time, cause=outcome.cause, error=outcome.why, outputs=outcome.outputs
            )
            self.metrics.failures[outcome.cause] += 1
            if outcome.cause is not Cause.ABANDONED and (
                count := self._faults.admit(("failed", outcome.cause), now)
            ):
                self._log.warning("no reading", cause=outcome.cause.value, reason=outcome.why, count=count)
            return
        evaluations = self.metrics.evaluations = self._loop.knowledge.evaluations
        self.metrics.reply_time.observe(now - sent)
        self.journal.reading(
            outcome.id,
            wall_time,
            clock=now,
            evaluation=evaluations,
            value=outcome.value,
            outputs=outcome.outputs,
            applied=outcome.applied,
        )

    def ignored(self, ignored: Ignored, now: float) -> None:
        self.metrics.ignored[ignored.cause] += 1
        if count := self._faults.admit(("ignored", ignored.cause), now):
            self.journal.event(
                time.time(), "ignored", {"cause": ignored.cause, "why": ignored.why, "count": count}
            )
            self._log.warning("ignored a message", cause=ignored.cause.value, reason=ignored.why, count=count)

    def command(self, command: Command, response: Response, now: float) -> None:
        detail = command.model_dump(mode="json", exclude_none=True) | response.model_dump(exclude_none=True)
        self.journal.event(time.time(), "command", detail)
        if self._news.admit(command.action, now):
            self._log.info("command", **detail)

    def state(self, state: State, reason: str, now: float) -> None:
        self.metrics.state = state
        self.journal.event(time.time(), "state", {"state": state, "reason": reason})
        if reason in (CONNECTING, CLAIMING) or (state, reason) == self._logged:
            return
        self._logged = (state, reason)
        if self._news.admit(state, now):
            fields = {"reason": reason} if reason else {}
            totals = {"evaluations": self.metrics.evaluations, "faults": self.metrics.faults()}
            write = self._log.warning if state in ALARMING else self._log.info
            write(state.value, **fields, **(totals if state is State.STOPPED else {}))

    def info(self, info: LoopInfo, now: float) -> None:
        self.journal.event(time.time(), "info", info.model_dump(mode="json", exclude_none=True))
        if self._news.admit("info", now):
            bounds = {name: [variable.low, variable.high] for name, variable in info.variables.items()}
            self._log.info(
                "optimizing", plant=info.plant, goal=info.goal, algorithm=info.algorithm, bounds=bounds
            )

    def estimate(self, estimate: EstimateMessage | None, reading_time: float) -> None:
        self.metrics.estimate, self.metrics.reading_time = estimate, reading_time
        if estimate:
            record = EstimateRecord(
                time.time(), estimate.evaluations, estimate.x, estimate.value, estimate.feasible
            )
            self.journal.estimate(record)

    def dropped(self, losses: list[str]) -> None:
        for what in losses:
            self.journal.event(time.time(), "dropped", {"what": what})
            self._log.warning("dropped what no longer applies", what=what)

    def checkpoint_soon(self) -> None:
        self._checkpointed = ()

    def checkpoint_if_due(self, now: float) -> None:
        """One is due at once for any change that replaying the moves would not bring back."""
        loop = self._loop
        marks = (loop.mode, loop.why, loop.note, loop.knowledge.learner, loop.terms.bounds)
        if loop.knowledge.relocations != self._relocations:  # soon, and not at each tremor of a readback
            self._relocations, self._moves_since = loop.knowledge.relocations, self._moves_since + 1
            self._next_checkpoint = min(self._next_checkpoint, max(now, self._checkpoint_time + 1))
        aged = self._moves_since and now >= self._next_checkpoint
        if marks == self._checkpointed and self._moves_since < CHECKPOINT_MOVES and not aged:
            return
        saved = Saved.model_construct(
            loop=loop.checkpoint(), replay_from=self.journal.first_open_move, instances=self._instances
        )
        # The earlier of the two clocks, so that a jump of the wall clock cannot age the whole history.
        self.journal.checkpoint(min(now, time.time()), saved.model_dump_json())
        halted = loop.mode is not Mode.RUNNING and marks[:1] != self._checkpointed[:1]
        self._checkpointed, self._checkpoint_time, self._moves_since = marks, now, 0
        self._next_checkpoint = now + CHECKPOINT_SECONDS * random.uniform(0.5, 1)  # so that loops take turns
        self.journal.commit(durable=halted)
