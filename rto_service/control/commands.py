"""What each command does to a loop. One that cannot be carried out raises UsageError and changes nothing."""

from collections.abc import Callable

from rto_service.control.checkpoint import Mode
from rto_service.control.errand import Errand
from rto_service.control.events import Point, Purpose
from rto_service.control.loop import Loop, Pending
from rto_service.errors import UsageError
from rto_service.names import unknown
from rto_service.protocol import Action, Command


def obey(loop: Loop, command: Command) -> None:
    if loop.stopping and command.action is not Action.PAUSE:
        raise UsageError("the loop is stopping")
    HANDLERS[command.action](loop, command)


def _pause(loop: Loop, _: Command) -> None:
    if loop.mode is not Mode.TRIPPED:
        loop.halt(Mode.PAUSED, "paused by a command")
    elif loop.errand:
        loop.errand = None


def _resume(loop: Loop, _: Command) -> None:
    if loop.mode is not Mode.RUNNING:
        loop.halt(Mode.RUNNING, "")
    loop.health.retry_now()


def _go_to_estimate(loop: Loop, _: Command) -> None:
    optimum = loop.knowledge.optimum()
    if optimum is None:
        raise UsageError("there is no estimate yet")
    if not optimum.feasible:
        raise UsageError("no point that keeps the limits is known")
    _go(loop, Purpose.ESTIMATE, "the estimate", optimum.x)


def _go_to_start(loop: Loop, _: Command) -> None:
    if (start := loop.knowledge.start) is None:
        raise UsageError("no start is known yet")
    _go(loop, Purpose.START, "the start", start)


def _go(loop: Loop, purpose: Purpose, place: str, target: Point) -> None:
    if loop.mode is Mode.TRIPPED:
        raise UsageError("the loop is tripped; resume it first")
    loop.halt(Mode.PAUSED, f"paused by {purpose}")
    loop.set_out(Errand(purpose, place, target))


def _set_bounds(loop: Loop, command: Command) -> None:
    name = command.variable
    if name is None or (command.low is None and command.high is None):
        raise UsageError("set-bounds needs `variable`, and `low` or `high`")
    if name not in loop.spec.variables:
        raise UsageError(unknown(name, loop.spec.variables, "variable"))
    low = loop.spec.variables[name].low if command.low is None else command.low
    high = loop.spec.variables[name].high if command.high is None else command.high
    if low > high:
        raise UsageError(f"low ({low:g}) is above high ({high:g})")
    bounds = loop.terms.with_bounds(name, low, high)
    spec = loop.terms.spec(bounds)
    allowed = spec.variables[name]
    if (allowed.low, allowed.high) != (low, high):
        raise UsageError(
            f"of that range, the plant's info allows {name} only {allowed.low:g} to {allowed.high:g}"
        )
    loop.terms.bounds = bounds
    loop.adopt(spec)


def _approve(loop: Loop, command: Command) -> None:
    _proposal(loop, command).approved = True


def _reject(loop: Loop, command: Command) -> None:
    move = _proposal(loop, command).move
    if loop.knowledge.evaluations:  # nothing can stand in for the first move, to the present operating point
        loop.rejected = move.x
    loop.drop_proposal()


def _proposal(loop: Loop, command: Command) -> Pending:
    if loop.proposal is None:
        raise UsageError("no move is awaiting approval")
    if command.move != loop.proposal.move.id:
        raise UsageError(f"`move` must be the id of the proposed move, which is now {loop.proposal.move.id}")
    return loop.proposal


HANDLERS: dict[Action, Callable[[Loop, Command], None]] = {
    Action.PAUSE: _pause,
    Action.RESUME: _resume,
    Action.GO_TO_ESTIMATE: _go_to_estimate,
    Action.GO_TO_START: _go_to_start,
    Action.FORGET: lambda loop, _: loop.forget(),
    Action.SET_BOUNDS: _set_bounds,
    Action.APPROVE: _approve,
    Action.REJECT: _reject,
}
