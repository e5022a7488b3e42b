"""One loop at a glance, in the words that the terminal and the dashboard share."""

from dataclasses import dataclass, field
from itertools import islice

from rto_service.monitor import words
from rto_service.monitor.board import Board
from rto_service.monitor.loop import NOT_RUNNING, SILENT, UNKNOWN, Loop
from rto_service.problem.variables import MAX_VARIABLES, Point
from rto_service.protocol import State

NEED_A_PERSON = (State.TRIPPED, State.LOST, SILENT, UNKNOWN, State.HOLDING, State.AWAITING_APPROVAL)
MAX_NAME = 200


@dataclass
class Setting:
    """One variable's value."""

    name: str
    value: str
    unit: str
    spread: str = ""
    truth: str = ""


@dataclass
class Glance:
    """Text that is not known is empty."""

    name: str
    state: str
    reason: str
    live: bool  # the estimate is current
    running: bool  # the loop would answer a command
    urgent: bool
    about: str = ""
    x: list[Setting] = field(default_factory=list)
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
    proposal: list[Setting] = field(default_factory=list)


def glance(board: Board, loop: Loop, now: float, variables: int = MAX_VARIABLES) -> Glance:
    state, reason = board.condition(loop, now)
    seen = Glance(
        loop.name,
        str(state),
        reason,
        live=state == State.TRACKING,
        running=state not in NOT_RUNNING,
        urgent=state in NEED_A_PERSON,
        failed=loop.failed,
        last_failure=loop.last_failure,
    )
    if info := loop.info:
        seen.about = f"{info.goal} {info.plant[:MAX_NAME]} with {info.algorithm[:MAX_NAME]}"
    if state == State.AWAITING_APPROVAL and loop.status and (move := loop.status.move):
        seen.move, seen.proposal = move.id, _settings(loop, move.x, variables)
    if loop.truth:
        seen.truth = words.number(loop.truth.value)
    if (error := loop.error) is not None:
        seen.error = words.percent(error)
    if seen.live and (rate := loop.rate(now)):
        seen.rate = words.rate(rate)
    _add_estimate(seen, loop, now, variables)
    return seen


def _add_estimate(seen: Glance, loop: Loop, now: float, variables: int) -> None:
    if (estimate := loop.estimate) is None:
        return
    seen.x = _settings(loop, estimate.x, variables)
    seen.more = len(estimate.x) - len(seen.x)
    seen.value, seen.feasible = words.number(estimate.value), estimate.feasible
    seen.age = words.duration(loop.age(now) or 0.0)
    seen.evaluations = f"{min(abs(estimate.evaluations), 2**63):,}"
    if estimate.uncertainty and estimate.uncertainty.value is not None:
        seen.spread = _spread(estimate.uncertainty.value)
    if loop.info and estimate.start_value is not None:
        seen.gain, seen.gain_share = words.gain(estimate.value, estimate.start_value, loop.info.goal)


def _settings(loop: Loop, x: Point, count: int) -> list[Setting]:
    known = loop.info.variables if loop.info else {}
    truth = loop.truth.x if loop.truth else {}
    spreads = (loop.estimate and loop.estimate.uncertainty and loop.estimate.uncertainty.x) or {}
    settings = []
    for name, value in islice(x.items(), count):
        variable = known.get(name)
        scale = variable.high - variable.low if variable else 0.0
        setting = Setting(name[:MAX_NAME], words.number(value, scale), (variable and variable.unit) or "")
        if name in spreads:
            setting.spread = _spread(spreads[name])
        if name in truth:
            setting.truth = words.number(truth[name], scale)
        settings.append(setting)
    return settings


def _spread(deviation: float) -> str:
    return f"± {float(f'{deviation:.2g}'):g}"
