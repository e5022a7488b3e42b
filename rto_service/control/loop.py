"""One loop's next move, and what each outcome does to it."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from rto_service.config.loop import LoopConfig
from rto_service.control.checkpoint import Checkpoint, Mode
from rto_service.control.errand import Errand
from rto_service.control.events import Cause, Failed, Measured, Move, Outcome, Point, Purpose
from rto_service.control.health import Health
from rto_service.control.knowledge import Knowledge
from rto_service.control.learner import Learner, Reading
from rto_service.control.limits import breach
from rto_service.control.spec import Spec
from rto_service.control.terms import Terms
from rto_service.errors import UsageError
from rto_service.optimizers import Trial
from rto_service.protocol import PlantInfo, State

OTHER_PROPOSALS = 10  # asked for, at most, in place of a point that was just rejected
WILD = 10  # ranges. A reported position this far from its setpoint is not believed.


@dataclass(slots=True)
class Pending:
    move: Move
    trial: Trial | None = None
    approved: bool = False


class Loop:
    """`ids` gives each move its id. Time is in seconds, on a clock that never jumps."""

    def __init__(self, config: LoopConfig, plant_prefix: str, saved: Checkpoint, ids: Iterator[str]) -> None:
        self.config = config
        self.knowledge = Knowledge(saved, config.seed)
        self.health = Health(config.timeout)
        self.terms = Terms(config, plant_prefix, saved)
        self.mode, self.why = saved.mode, saved.why
        self.errand: Errand | None = None
        self.proposal: Pending | None = None
        self.out: dict[str, Pending] = {}
        self.heard = False  # has the plant given a reading since the service started?
        self.stopping = self.stopped = False
        self.note = saved.note  # where the plant is, unless an errand is under way
        self.rejected: Point | None = None
        self._ids = ids
        self.obstacles: dict[str, tuple[State, str]] = {}
        self._recheck = False
        self._newest = ""

    @property
    def spec(self) -> Spec:
        return self.knowledge.spec

    def block(self, obstacle: str, state: State, why: str) -> None:
        """No move is made until each obstacle is cleared."""
        self.obstacles[obstacle] = (state, why)
        self.drop_proposal()

    def clear(self, obstacle: str) -> None:
        self.obstacles.pop(obstacle, None)

    def plant_info(self, info: PlantInfo | None, others: Collection[str] = ()) -> list[str]:
        """Takes the plant's `info`, or the lack of one among `others`. Says what the loop had to drop."""
        if info:
            self.terms.take(info, keep_starts=self.knowledge.evaluations > 0)
        dropped = self.terms.drop_outdated_bounds()
        try:
            return dropped + self.adopt(self.terms.spec())
        except UsageError as error:
            self.block(
                "spec", State.HOLDING if self.heard else State.WAITING, self.terms.explain(error, others)
            )
            return dropped

    def adopt(self, spec: Spec) -> list[str]:
        self.clear("spec")
        if spec == self.spec:
            return []
        if self.knowledge.evaluations and spec.problem() == self.spec.problem():
            self.knowledge.spec = spec
            return []
        self._let_go_of_trials()
        return self.knowledge.adopt(spec)

    def forget(self) -> None:
        self._let_go_of_trials()
        self.knowledge.forget()

    def locate(self, readbacks: Mapping[str, tuple[float, float]], awaited: str | None = None) -> None:
        """Each variable's readback and its tolerance, between moves. Somebody may have moved the plant."""
        if awaited:
            self.block("readback", State.HOLDING if self.heard else State.WAITING, awaited)
            return
        self.clear("readback")
        guard = self.knowledge.guard
        moved = {
            name: value for name, (value, near) in readbacks.items() if not guard.covers(name, value, near)
        }
        if moved:
            self._let_go_of_trials()
            self.knowledge.relocate(moved)
            self._recheck = self.knowledge.optimum() is not None
            if self.errand:
                self._end_errand("where somebody else has put it")

    def doubt_position(self) -> None:
        """Another loop has driven the plant. Without a readback, a step limit cannot be kept blindly."""
        variables = self.config.variables
        unseen = [
            f"{name} = {self.knowledge.guard.last.get(name, axis.home):g}"
            for name, axis in self.spec.variables.items()
            if axis.max_step and not (name in variables and variables[name].readback)
        ]
        self.errand = None
        if unseen and self.mode is Mode.RUNNING:
            self.halt(
                Mode.PAUSED, f"another loop has driven the plant; put it at {', '.join(unseen)}, then resume"
            )

    def next_move(self, now: float) -> Move | None:
        """A move to record and then send; after that, call `sent`, or `unsent` if it could not go."""
        learner = self.knowledge.learner
        if learner is None or now < self.next_try():
            return None
        if self.errand:
            wanted = self.errand.next_point(self.knowledge.guard, self.spec.variables)
            pending = Pending(self._guarded(wanted, self.errand.purpose))
        elif not self.config.approval:
            pending = self._choose(learner)
        elif self.proposal is None:
            self.proposal = self._choose(learner)
            return None
        else:
            pending, self.proposal = self.proposal, None
        self.out[pending.move.id] = pending
        return pending.move

    def next_try(self) -> float:
        """When `next_move` may have something new; infinity if that takes an event."""
        idle = self.errand is None and (self.mode is not Mode.RUNNING or self.stopping)
        cautious = self.errand or self.health.fault or self._recheck or not self.heard
        full = len(self.out) >= (1 if cautious else self.spec.max_in_flight)
        unapproved = self.proposal and not self.proposal.approved
        blocked = self.obstacles or not self.spec.variables or self.knowledge.misplaced()
        return math.inf if idle or full or unapproved or blocked else self.health.next_try

    def sent(self, move: Move, now: float) -> None:
        self.knowledge.sent(move.x)
        self.health.tried(now)
        self._newest, self.rejected = move.id, None

    def unsent(self, move: Move) -> None:
        self._withdraw(self.out.pop(move.id))

    def finish(self, outcome: Outcome, now: float) -> Outcome:
        """Ends a move. Gives the outcome as it counts: a flawed reading has failed."""
        pending = self.out.pop(outcome.id)
        move = pending.move
        if isinstance(outcome, Measured) and (flaw := self._flaw(move, outcome)):
            outcome = Failed(move.id, Cause.MALFORMED, flaw, outcome.outputs)
        reached = outcome.applied
        if isinstance(outcome, Measured):
            reached = reached or move.x
            self.knowledge.learn(Reading(reached, outcome.value, outcome.outputs, now), pending.trial)
            self.health.recover()
            self.heard, self._recheck = True, False
        else:
            self._withdraw(pending)
            self.health.failed(outcome)
        if reached and move.id == self._newest:
            self.knowledge.guard.confirm(move.x, outcome.applied, self.spec.variables)
        if self.errand and (ending := self.errand.ending(move, reached, self.spec.variables)):
            self._end_errand(ending)
        self.watch(outcome.outputs)
        return outcome

    def watch(self, outputs: Point) -> None:
        """Trips the loop if an output is past its hard limit."""
        if self.mode is Mode.TRIPPED or not (why := breach(self.spec.limits, outputs)):
            return
        may_move = self.mode is Mode.RUNNING or self.errand is not None
        safe = self.knowledge.landmarks.safe
        self.halt(Mode.TRIPPED, why)
        if safe and may_move:
            self.set_out(Errand(Purpose.RETREAT, "the last safe point", safe))
        else:
            self.note = "where it was, " + ("since it was paused" if safe else "since no safe point is known")

    def halt(self, mode: Mode, why: str) -> None:
        self.mode, self.why, self.note, self.errand = mode, why, "", None
        self.drop_proposal()

    def set_out(self, errand: Errand) -> None:
        self.errand, self.note = errand, f"short of {errand.place}"
        self.health.retry_now()

    def begin_stop(self) -> None:
        """Ends the search, and sets out for where `on_stop` says, unless paused or tripped."""
        self.stopping = True
        self.drop_proposal()
        if self.mode is Mode.PAUSED:
            self.errand = None
        if self.mode is Mode.RUNNING and self.config.on_stop != "stay" and self.knowledge.evaluations:
            optimum = self.knowledge.optimum()
            estimate = optimum.x if optimum and optimum.feasible else None
            if target := estimate if self.config.on_stop == "estimate" else self.knowledge.start:
                self.set_out(Errand(Purpose.STOP, f"the {self.config.on_stop}", target))
            else:
                self.note = "where it was, since no estimate that keeps the limits is known"

    def can_stop(self, now: float) -> bool:
        """Whether the plant is where it should be left, or cannot be brought there."""
        if self.errand and self._has_arrived(self.errand):
            return True
        return not self.out and self.next_try() > now

    def end_stop(self) -> None:
        if self.errand and self._has_arrived(self.errand):
            self.note = f"at {self.errand.place}"
        self.errand, self.stopped = None, True

    def _has_arrived(self, errand: Errand) -> bool:
        """A tags plant needs no reading at its last setpoint, which could take hours."""
        axes = self.spec.variables
        return self.config.link == "tags" and any(
            errand.is_last(each.move, axes) for each in self.out.values()
        )

    def drop_proposal(self) -> None:
        if self.proposal:
            self._withdraw(self.proposal)
            self.proposal = None

    def checkpoint(self) -> Checkpoint:
        return self.knowledge.checkpoint().model_copy(
            update={
                "info": self.terms.info,
                "bounds": self.terms.bounds,
                "mode": self.mode,
                "why": self.why,
                "note": self.note,
            }
        )

    def _flaw(self, move: Move, reading: Measured) -> str | None:
        for name in self.spec.limits:
            if name not in reading.outputs:
                return f"the reading has no finite output {name!r}, which a limit needs"
        for name, value in (reading.applied or {}).items():
            axis = self.spec.variables.get(name)
            if axis and axis.low < axis.high and abs(value - move.x[name]) > WILD * (axis.high - axis.low):
                return f"the plant reports {name} = {value:g} for a setpoint of {move.x[name]:g}"
        return None

    def _choose(self, learner: Learner) -> Pending:
        here = self.knowledge.guard.last
        if self._recheck or (self.health.blind and here):
            known = here if self._recheck else self.knowledge.landmarks.measured or here
            return Pending(self._guarded(self.spec.inside(known), Purpose.RECHECK))
        for others_left in reversed(range(OTHER_PROPOSALS)):
            trial, wanted = learner.ask()
            pending = Pending(self._guarded(wanted, Purpose.SEARCH), trial)
            if pending.move.x != self.rejected or not others_left:
                break
            learner.withdraw(trial)
        return pending

    def _guarded(self, wanted: Point, purpose: Purpose) -> Move:
        return Move(next(self._ids), self.knowledge.guard.admit(wanted, self.spec.variables), purpose)

    def _end_errand(self, where: str) -> None:
        self.errand, self.note = None, where

    def _withdraw(self, pending: Pending) -> None:
        if pending.trial and self.knowledge.learner:
            self.knowledge.learner.withdraw(pending.trial)

    def _let_go_of_trials(self) -> None:
        """Before the optimizer is replaced. The moves that are out will count as plain readings."""
        self.drop_proposal()
        for pending in self.out.values():
            self._withdraw(pending)
            pending.trial = None
