"""A loop's state and its reason. Both are derived, so they cannot disagree with what the loop does."""

from rto_service.control.checkpoint import Mode
from rto_service.control.loop import Loop
from rto_service.protocol import State


def state_of(loop: Loop) -> tuple[State, str]:
    """The first line that applies wins."""
    if loop.stopped:
        return State.STOPPED, _joined(loop.why, loop.note and f"left the plant {loop.note}")
    trouble = _trouble(loop)
    if loop.mode is Mode.TRIPPED:
        where = f"returning to {loop.errand.place}" if loop.errand else loop.note
        return State.TRIPPED, _joined(
            loop.why, where and f"the plant is {where}", trouble[1] if trouble else ""
        )
    if loop.mode is Mode.PAUSED and loop.errand is None:
        return State.PAUSED, _joined(loop.why, loop.note and f"the plant is {loop.note}")
    if trouble:
        return trouble
    if loop.errand:
        return State.TRACKING, f"going to {loop.errand.place}"
    if loop.proposal:
        return State.AWAITING_APPROVAL, "a move waits for `approve` or `reject`"
    if not loop.heard:
        return State.WAITING, "waiting for the first reading"
    return State.TRACKING, "" if loop.knowledge.feasible else "no point that keeps the limits is known"


def _trouble(loop: Loop) -> tuple[State, str] | None:
    if loop.obstacles:
        return next(reversed(loop.obstacles.values()))
    if misplaced := loop.knowledge.misplaced():
        return State.HOLDING, misplaced
    if loop.health.fault and loop.proposal is None:
        not_there_yet = loop.health.blind and not loop.heard and loop.config.link == "query"
        return State.WAITING if not_there_yet else State.HOLDING, loop.health.fault
    return None


def _joined(*parts: str) -> str:
    return "; ".join(part for part in parts if part)
