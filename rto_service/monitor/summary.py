"""A loop's figures as text, for both the terminal and the dashboard."""

from dataclasses import dataclass, field
from itertools import islice

from rto_service.monitor.board import NOT_RUNNING, SILENT, UNKNOWN, Board, LoopView
from rto_service.monitor.formatting import (
    MAX_SHOWN,
    describe,
    duration,
    gain,
    number,
    percent,
    quantity,
    rate,
)
from rto_service.problem.variables import MAX_VARIABLES, Point
from rto_service.protocol import State

NEEDS_ATTENTION = (State.TRIPPED, State.LOST, SILENT, UNKNOWN, State.HOLDING, State.AWAITING_APPROVAL)


@dataclass
class VariableSummary:
    """One variable's value."""

    name: str
    value: str
    unit: str
    spread: str = ""
    truth: str = ""


@dataclass
class LoopSummary:
    """Text that is not known is empty."""

    name: str
    state: str
    reason: str
    live: bool  # the estimate is current
    running: bool  # the loop would answer a command
    urgent: bool
    about: str = ""
    x: list[VariableSummary] = field(default_factory=list)
    more: int = 0  # variables left out of `x`
    value: str = ""
    spread: str = ""
    feasible: bool = True
    age: str = ""
    gain: str = ""
    gain_share: str = ""
    evaluations: str = ""
    rate: str = ""
    failed: int = 0
    last_failure: str = ""
    truth: str = ""
    error: str = ""
    move: str | None = None  # the id of the move that awaits approval
    proposal: list[VariableSummary] = field(default_factory=list)


def loop_summary(board: Board, loop: LoopView, now: float, variables: int = MAX_VARIABLES) -> LoopSummary:
    state, reason = board.current_state(loop, now)
    summary = LoopSummary(
        loop.name,
        str(state),
        reason,
        live=state == State.TRACKING,
        running=state not in NOT_RUNNING,
        urgent=state in NEEDS_ATTENTION,
        failed=loop.failed,
        last_failure=loop.last_failure,
    )
    if info := loop.info:
        summary.about = describe(info)
    if state == State.AWAITING_APPROVAL and loop.status and (move := loop.status.move):
        summary.move, summary.proposal = move.id, _variables(loop, move.x, variables)
    if loop.truth:
        summary.truth = number(loop.truth.value)
    if (error := loop.error) is not None:
        summary.error = percent(error)
    if summary.live and (per_second := loop.rate(now)):
        summary.rate = rate(per_second)
    _add_estimate(summary, loop, now, variables)
    return summary


def _add_estimate(summary: LoopSummary, loop: LoopView, now: float, variables: int) -> None:
    if (estimate := loop.estimate) is None:
        return
    summary.x = _variables(loop, estimate.x, variables)
    summary.more = len(estimate.x) - len(summary.x)
    summary.value, summary.feasible = number(estimate.value), estimate.feasible
    summary.age = duration(now - loop.local_time(estimate.time, now))
    summary.evaluations = f"{min(abs(estimate.evaluations), 2**63):,}"
    if estimate.uncertainty and estimate.uncertainty.value is not None:
        summary.spread = _spread(estimate.uncertainty.value)
    if loop.info and estimate.start_value is not None:
        summary.gain, summary.gain_share = gain(estimate.value, estimate.start_value, loop.info.goal)


def _variables(loop: LoopView, x: Point, count: int) -> list[VariableSummary]:
    truth = loop.truth.x if loop.truth else {}
    spreads = (loop.estimate and loop.estimate.uncertainty and loop.estimate.uncertainty.x) or {}
    return [
        VariableSummary(
            name[:MAX_SHOWN],
            *quantity(loop.info, name, value),
            spread=_spread(spreads[name]) if name in spreads else "",
            truth=quantity(loop.info, name, truth[name])[0] if name in truth else "",
        )
        for name, value in islice(x.items(), count)
    ]


def _spread(deviation: float) -> str:
    return f"± {float(f'{deviation:.2g}'):g}"
