"""One loop's state, and its next move."""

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
from rto_service.control.spec import NewBounds, Spec, merge
from rto_service.errors import UsageError
from rto_service.names import unknown
from rto_service.optimizers import Trial
from rto_service.protocol import PlantInfo, State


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
        self.bounds = dict(saved.bounds)
        self.mode, self.why = saved.mode, saved.why
        self.errand: Errand | None = None
        self.proposal: Pending | None = None
        self.out: dict[str, Pending] = {}
        self.heard = False  # has the plant given a reading since the service started?
        self.stopping = self.stopped = False
        self.note = ""  # where the last errand left the plant
        self._prefix = plant_prefix
        self._ids = ids
        self._info: PlantInfo | None = None
        self._obstacles: dict[str, tuple[State, str]] = {}
        self._recheck = False
        self._newest = ""

    @property
    def spec(self) -> Spec:
        return self.knowledge.spec

    def state(self) -> tuple[State, str]:
        if self.stopped:
            return State.STOPPED, "; ".join(
                filter(None, (self.why, self.note and f"left the plant {self.note}"))
            )
        trouble = next(reversed(self._obstacles.values()), None)
        if trouble is None and (misplaced := self.knowledge.misplaced()):
            trouble = (State.HOLDING, misplaced)
        if trouble is None and self.health.fault and self.proposal is None:
            absent = self.health.blind and not self.heard and self.config.link == "query"
            trouble = (State.WAITING if absent else State.HOLDING, self.health.fault)
        if self.mode is Mode.TRIPPED:
            doing = (
                f"returning to {self.errand.place}"
                if self.errand
                else self.note and f"the plant is {self.note}"
            )
            return State.TRIPPED, "; ".join(filter(None, (self.why, doing, trouble and trouble[1])))
        if self.mode is Mode.PAUSED and self.errand is None:
            return State.PAUSED, self.why
        if trouble:
            return trouble
        if self.errand:
            return State.TRACKING, f"going to {self.errand.place}"
        if self.proposal:
            return State.AWAITING_APPROVAL, "a move waits for `approve` or `reject`"
        if not self.heard:
            return State.WAITING, "waiting for the first reading"
        return State.TRACKING, "" if self.knowledge.feasible else "no point that keeps the limits is known"

    def block(self, obstacle: str, state: State, why: str) -> None:
        """No move is made until each obstacle is cleared."""
        self._obstacles[obstacle] = (state, why)
        self.drop_proposal()

    def clear(self, obstacle: str) -> None:
        self._obstacles.pop(obstacle, None)

    def plant_info(self, info: PlantInfo | None, others: Collection[str] = ()) -> list[str]:
        """Takes the plant's `info`, or the lack of one among `others`. Says what the loop had to drop."""
        self._info = info
        dropped = []
        for name, bounds in list(self.bounds.items()):
            if bounds.configured != self.configured_bounds(name):
                del self.bounds[name]
                dropped.append(f"the bounds of {name} set by command: those in the config have changed")
        try:
            return dropped + self.set_bounds(self.bounds)
        except UsageError as error:
            topic = self.config.plant_topics(self._prefix).info
            advice = "is the plant running, and may this user read that topic?"
            if others and self.config.plant not in others:
                advice += f" The broker has other plants: {unknown(self.config.plant, others, 'plant')}"
            why = f"{topic}: {error}" if info else f"waiting for {topic}, since {error}; {advice}"
            self.block("spec", State.HOLDING if self.heard else State.WAITING, why)
            return dropped

    def configured_bounds(self, name: str) -> tuple[float | None, float | None]:
        variable = self.config.variables.get(name)
        return (variable.low, variable.high) if variable else (None, None)

    def merged(self, bounds: dict[str, NewBounds]) -> Spec:
        return merge(self.config, self._info, bounds, self.config.drives(self._prefix))

    def set_bounds(self, bounds: dict[str, NewBounds]) -> list[str]:
        spec = self.merged(bounds)
        self.bounds = bounds
        self.clear("spec")
        if spec == self.spec:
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

    def doubt_position(self) -> None:
        """Another loop has driven the plant. Without a readback, a step limit cannot be kept blindly."""
        variables = self.config.variables
        unseen = [
            f"{name} = {self.knowledge.guard.last.get(name, axis.home):g}"
            for name, axis in self.spec.variables.items()
            if axis.max_step and not (name in variables and variables[name].readback)
        ]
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
        blocked = self._obstacles or not self.spec.variables or self.knowledge.misplaced()
        return math.inf if idle or full or unapproved or blocked else self.health.next_try

    def sent(self, move: Move, now: float) -> None:
        self.knowledge.sent(move.x)
        self.health.tried(now)
        self._newest = move.id

    def unsent(self, move: Move) -> None:
        self._withdraw(self.out.pop(move.id))

    def finish(self, outcome: Outcome, now: float) -> Outcome:
        """Ends a move. Gives the outcome as it counts: a reading without a limited output has failed."""
        pending = self.out.pop(outcome.id)
        move = pending.move
        if isinstance(outcome, Measured):
            if move.id == self._newest:
                self.knowledge.guard.confirm(move.x, outcome.applied, self.spec.variables)
            if missing := [name for name in self.spec.limits if name not in outcome.outputs]:
                why = f"the reading has no finite output {missing[0]!r}, which a limit needs"
                outcome = Failed(move.id, Cause.MALFORMED, why, outcome.outputs)
        if isinstance(outcome, Failed):
            self._withdraw(pending)
            self.health.failed(outcome)
        else:
            self.knowledge.learn(
                Reading(outcome.applied or move.x, outcome.value, outcome.outputs, now), pending.trial
            )
            self.health.recover()
            self.heard, self._recheck = True, False
            self._advance_errand(move)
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
            self.errand = Errand(Purpose.RETREAT, "the last safe point", safe)
            self.health.retry_now()
        else:
            self.note = "where it was, " + ("since it was paused" if safe else "since no safe point is known")

    def halt(self, mode: Mode, why: str) -> None:
        self.mode, self.why, self.note, self.errand = mode, why, "", None
        self.drop_proposal()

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
                self.errand = Errand(Purpose.STOP, f"the {self.config.on_stop}", target)
                self.health.retry_now()
            else:
                self.note = "where it was, since no estimate that keeps the limits is known"

    def can_stop(self, now: float) -> bool:
        """Whether the plant is where it should be left, or cannot be brought there."""
        if self.errand is None or self._has_arrived(self.errand):
            return True
        return not self.out and self.next_try() > now

    def end_stop(self) -> None:
        if errand := self.errand:
            self.note = f"{'at' if self._has_arrived(errand) else 'short of'} {errand.place}"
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
            update={"bounds": dict(self.bounds), "mode": self.mode, "why": self.why}
        )

    def _choose(self, learner: Learner) -> Pending:
        here = self.knowledge.guard.last
        if self._recheck or (self.health.blind and here):
            known = here if self._recheck else self.knowledge.landmarks.measured or here
            return Pending(self._guarded(self.spec.inside(known), Purpose.RECHECK))
        trial, wanted = learner.ask()
        return Pending(self._guarded(wanted, Purpose.SEARCH), trial)

    def _guarded(self, wanted: Point, purpose: Purpose) -> Move:
        return Move(next(self._ids), self.knowledge.guard.admit(wanted, self.spec.variables), purpose)

    def _advance_errand(self, measured: Move) -> None:
        if self.errand and (ending := self.errand.outcome(measured, self.spec.variables)):
            self.errand = None
            if self.mode is Mode.PAUSED:
                self.why = ending
            else:
                self.note = ending

    def _withdraw(self, pending: Pending) -> None:
        if pending.trial and self.knowledge.learner:
            self.knowledge.learner.withdraw(pending.trial)

    def _let_go_of_trials(self) -> None:
        """Before the optimizer is replaced. The moves that are out will count as plain readings."""
        self.drop_proposal()
        for pending in self.out.values():
            self._withdraw(pending)
            pending.trial = None
