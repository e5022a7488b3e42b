"""One loop's next move, and what each event and command does to it."""

import math
from collections.abc import Collection, Iterator

from rto_service.config.loop import LoopConfig
from rto_service.errors import UsageError
from rto_service.loop import guard
from rto_service.loop.guard import Position
from rto_service.loop.modes import REFUSED, Alarm, Mode, next_mode
from rto_service.loop.moves import (
    Cause,
    Event,
    Failed,
    LiveOutputs,
    Located,
    Measured,
    Move,
    Outcome,
    Purpose,
    Retries,
)
from rto_service.loop.observations import Checkpoint, Observations
from rto_service.loop.ramp import Ramp
from rto_service.loop.spec import ProblemSources, Spec
from rto_service.optimizers.adapter import NamedOptimizer
from rto_service.problem.definition import MissingOutputError
from rto_service.problem.variables import Point
from rto_service.protocol import Action, Command, PlantInfo, State

OTHER_PROPOSALS = 10  # asked for, at most, in place of a point that was just rejected
WILD = 10  # ranges. A reported position this far from its setpoint is not believed.


class Loop:
    """`ids` gives each move its id. Time is in seconds, on a clock that never jumps."""

    def __init__(self, config: LoopConfig, plant_prefix: str, saved: Checkpoint, ids: Iterator[str]) -> None:
        self.config = config
        self.position = Position(dict(saved.spans), dict(saved.setpoint), saved.put_there)
        self.observations = Observations(saved, self.position, config.seed)
        self.sources = ProblemSources(config, plant_prefix, saved.info, saved.bounds, saved.spec)
        self.retries = Retries(config.timeout)
        self.mode, self.why = saved.mode, saved.why
        self.note = saved.note  # where a pause or a trip left the plant
        self.ramp: Ramp | None = None
        self.proposed: Move | None = None  # chosen, and not sent yet
        self.open_moves: dict[str, Move] = {}  # in the order of sending
        self.interlocks: dict[str, tuple[State, str]] = {}
        self.heard = False  # has the plant given a reading since the service started?
        self.stopping = self.stopped = False
        self.relocations = 0
        self._ids = ids
        self._rejected: Point | None = None
        self._recheck = False
        self._newest: Move | None = None

    @property
    def spec(self) -> Spec:
        return self.observations.spec

    def next_move(self, now: float) -> Move | None:
        """A move to record and send. It is the same one until `sent` is called."""
        optimizer = self.observations.optimizer
        if optimizer is None or now < self.next_try():
            return None
        if self.proposed is None:
            self.proposed = self._step_of(self.ramp) if self.ramp else self._choose(optimizer)
        return self.proposed if self.proposed.approved else None

    def next_try(self) -> float:
        """When `next_move` may have something new; infinity if that takes an event."""
        idle = self.ramp is None and (self.mode is not Mode.RUNNING or self.stopping)
        cautious = self.ramp or self.retries.fault or self._recheck or not self.heard
        full = len(self.open_moves) >= (1 if cautious else self.spec.max_in_flight)
        unapproved = self.proposed and not self.proposed.approved
        blocked = (
            self.interlocks or not self.spec.variables or guard.misplaced(self.position, self.spec.variables)
        )
        return math.inf if idle or full or unapproved or blocked else self.retries.next_try

    def sent(self, move: Move, now: float) -> None:
        move.sent = self.retries.last_try = now
        move.origin = Position(dict(self.position.spans), dict(self.position.setpoint))
        self.open_moves[move.id] = self._newest = move
        self.proposed = self._rejected = None
        self.position.sent(move.x)

    def handle(self, event: Event) -> Event:
        """Gives the event as it counts: a flawed reading has failed."""
        match event:
            case Measured():
                return self._finish(self._evaluated(event))
            case Failed():
                return self._finish(event)
            case LiveOutputs():
                self._check_hard_limits(event.measurements, self.position.setpoint | event.readbacks)
            case Located():
                self._locate(event)
        return event

    def obey(self, command: Command) -> None:
        """A command that cannot be carried out raises UsageError, and changes nothing."""
        action = command.action
        if self.stopping and action is not Action.PAUSE:
            raise UsageError("the loop is stopping")
        if next_mode(self.mode, action) == REFUSED:
            raise UsageError(f"the loop is {self.mode}; resume it first")
        match action:
            case Action.PAUSE:
                self._change_mode(action, "paused by a command")
                self.ramp = None
            case Action.RESUME:
                self._change_mode(action, "")
                self.retries.retry_now()
            case Action.GO_TO_ESTIMATE | Action.GO_TO_START:
                ramp = self._ramp_to(action.removeprefix("go-to-"), Purpose(action.value))
                self._change_mode(action, f"paused by {action}")
                self._set_out(ramp)
            case Action.FORGET:
                self._release_proposals()
                self.observations.forget()
            case Action.SET_BOUNDS:
                self.sources.set_bounds(command, self.spec)
                self._adopt(self.sources.spec())
            case Action.APPROVE | Action.REJECT:
                self._decide(command)

    def take_info(self, info: PlantInfo | None, others: Collection[str] = ()) -> list[str]:
        """The plant's `info`, or the lack of one among `others`. Says what the loop had to drop."""
        if info:
            self.sources.take(info, keep_starts=self.observations.count > 0)
        dropped = self.sources.drop_outdated_bounds()
        try:
            return dropped + self._adopt(self.sources.spec())
        except UsageError as error:
            self.interlock("spec", self.sources.explain(error, others))
            return dropped

    def interlock(self, name: str, why: str | None, state: State | None = None) -> None:
        """No move is made while any interlock is set. None clears one."""
        if why is None:
            self.interlocks.pop(name, None)
        else:
            self.interlocks[name] = (state or (State.HOLDING if self.heard else State.WAITING), why)
            self._drop_proposed()

    def take_over(self) -> None:
        """Another loop has driven the plant. Without a readback, a step limit cannot be kept blindly."""
        unseen = [
            f"{name} = {self.position.setpoint.get(name, each.home):g}"
            for name, each in self.spec.variables.items()
            if each.max_step and name not in self.config.readbacks
        ]
        self.ramp = None
        if unseen:
            why = f"another loop has driven the plant; put it at {', '.join(unseen)}, then resume"
            self._change_mode(Alarm.DISPLACED, why)

    def begin_stop(self) -> None:
        """Ends the search, and sets out for where `on_stop` says, unless paused or tripped."""
        self.stopping = True
        self._drop_proposed()
        if self.mode is Mode.PAUSED:
            self.ramp = None
        if self.mode is Mode.RUNNING and self.config.on_stop != "stay" and self.observations.count:
            try:
                self._set_out(self._ramp_to(self.config.on_stop, Purpose.STOP))
            except UsageError:
                self.note = "where it was, since no estimate that keeps the limits is known"

    def end_stop(self) -> None:
        self.ramp, self.stopped = None, True

    def checkpoint(self) -> Checkpoint:
        estimate, memory = self.observations.recall()
        return Checkpoint.model_construct(
            spec=self.spec,
            info=self.sources.info,
            bounds=self.sources.bounds,
            mode=self.mode,
            why=self.why,
            note=self.note,
            evaluations=self.observations.count,
            landmarks=self.observations.landmarks.model_copy(),
            spans=dict(self.position.spans),
            setpoint=dict(self.position.setpoint),
            put_there=self.position.put_there,
            estimate=estimate,
            memory=[(each.x, each.value, each.outputs, each.time) for each in memory],
        )

    # Choosing a move

    def _choose(self, optimizer: NamedOptimizer) -> Move:
        here = self.position.setpoint
        if self._recheck or (self.retries.blind and here):
            known = here if self._recheck else self.observations.landmarks.measured or here
            move = self._guarded(self.spec.inside(known), Purpose.RECHECK)
        else:
            for others_left in reversed(range(OTHER_PROPOSALS)):
                proposal = optimizer.ask(self.observations.conditions)
                move = self._guarded(proposal.x, Purpose.SEARCH)
                move.proposal = proposal
                if move.x != self._rejected or not others_left:
                    break
                optimizer.withdraw(proposal)
        move.approved = not self.config.approval
        return move

    def _step_of(self, ramp: Ramp) -> Move:
        move = self._guarded(ramp.next_point(self.position.setpoint, self.spec.variables), ramp.purpose)
        move.ends_ramp = move.x == ramp.goal(self.spec.variables)
        return move

    def _guarded(self, wanted: Point, purpose: Purpose) -> Move:
        return Move(next(self._ids), guard.admit(wanted, self.position, self.spec.variables), purpose)

    def _drop_proposed(self) -> None:
        if self.proposed:
            self._withdraw(self.proposed)
            self.proposed = None

    def _withdraw(self, move: Move) -> None:
        if move.proposal and self.observations.optimizer:
            self.observations.optimizer.withdraw(move.proposal)
        move.proposal = None

    def _release_proposals(self) -> None:
        """Before the optimizer is replaced. The open moves will count as plain observations."""
        self._drop_proposed()
        for move in self.open_moves.values():
            self._withdraw(move)

    # Events

    def _evaluated(self, reading: Measured) -> Outcome:
        move, x, outputs = reading.move, reading.observation.x, reading.observation.measurements
        for name, value in x.items():
            each = self.spec.variables.get(name)
            if each and each.low < each.high and abs(value - move.x[name]) > WILD * (each.high - each.low):
                why = f"the plant reports {name} = {value:g} for a setpoint of {move.x[name]:g}"
                return Failed(move, Cause.MALFORMED, why, outputs)
        try:
            return Measured(move, self.spec.evaluate(reading.observation))
        except MissingOutputError as error:
            return Failed(move, Cause.MALFORMED, str(error), outputs)
        except ValueError as error:
            return Failed(move, Cause.NON_FINITE, str(error), outputs, applied=x)

    def _finish(self, outcome: Outcome) -> Outcome:
        move = self.open_moves.pop(outcome.move.id)
        if isinstance(outcome, Measured):
            reached: Point | None = outcome.observation.x
            outputs = outcome.observation.outputs
            self.observations.add(outcome.observation, move.proposal)
            self.retries.recover()
            self.heard, self._recheck = True, False
        else:
            reached, outputs = outcome.applied, outcome.outputs
            self._withdraw(move)
            self.retries.failed(outcome)
        if reached and move is self._newest:
            self.position.confirm(move.x, reached, self.spec.variables)
        if isinstance(outcome, Failed) and outcome.written and move.ends_ramp:
            reached = move.x
        if self.ramp and (ending := self.ramp.ending(move, reached, self.spec.variables)):
            self.ramp, self.note = None, ending
        self._check_hard_limits(outputs, reached or move.x)
        return outcome

    def _check_hard_limits(self, outputs: Point, x: Point) -> None:
        may_move = self.mode is Mode.RUNNING or self.ramp is not None
        if (why := self.spec.breach(outputs, x)) and self._change_mode(Alarm.HARD_LIMIT, why):
            safe = self.observations.landmarks.safe
            if safe and may_move:
                self._set_out(Ramp(Purpose.RETREAT, "the last safe point", safe))
            else:
                self.note = f"where it was, since {'it was paused' if safe else 'no safe point is known'}"

    def _locate(self, located: Located) -> None:
        """Somebody may have moved the plant."""
        self.interlock("readback", located.awaited)
        readbacks = located.readbacks.items()
        moved = {
            name: value for name, (value, near) in readbacks if not self.position.covers(name, value, near)
        }
        if moved:
            self._release_proposals()
            self.position.place(moved)
            self.position.put_there = False
            self.relocations += 1
            self.observations.follow_position()
            self._recheck = self.observations.optimum() is not None
            if self.ramp:
                self.ramp, self.note = None, "where somebody else has put it"

    def _adopt(self, spec: Spec) -> list[str]:
        self.interlock("spec", None)
        if spec == self.spec:
            return []
        if self.observations.count and spec.essentials() == self.spec.essentials():
            self.observations.spec = spec
            return []
        self._release_proposals()
        return self.observations.adopt(spec)

    # Modes and commands

    def _change_mode(self, trigger: Action | Alarm, why: str) -> bool:
        """The only place where the mode is set. False if the table leaves it as it is."""
        mode = next_mode(self.mode, trigger)
        if isinstance(mode, Mode):
            self.mode, self.why, self.note, self.ramp = mode, why, "", None
            self._drop_proposed()
        return isinstance(mode, Mode)

    def _ramp_to(self, place: str, purpose: Purpose) -> Ramp:
        if place == "start":
            if (start := self.observations.start) is None:
                raise UsageError("no start is known yet")
            return Ramp(purpose, "the start", start)
        if (optimum := self.observations.optimum()) is None:
            raise UsageError("there is no estimate yet")
        if not optimum.feasible:
            raise UsageError("no point that keeps the limits is known")
        return Ramp(purpose, "the estimate", optimum.x)

    def _set_out(self, ramp: Ramp) -> None:
        self.ramp, self.note = ramp, f"short of {ramp.place}"
        self.retries.retry_now()

    def _decide(self, command: Command) -> None:
        if (move := self.proposed) is None:
            raise UsageError("no move is awaiting approval")
        if command.move != move.id:
            raise UsageError(f"`move` must be the id of the proposed move, which is now {move.id}")
        if command.action is Action.APPROVE:
            move.approved = True
            return
        if self.observations.count:  # nothing can stand in for the first move, to the present operating point
            self._rejected = move.x
        self._drop_proposed()
