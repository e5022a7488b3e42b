"""A loop from its history: the last checkpoint, and the moves since."""

import sqlite3
from collections.abc import Callable

from pydantic import BaseModel, ValidationError

from rto_service.control.checkpoint import Checkpoint
from rto_service.control.knowledge import Knowledge
from rto_service.control.learner import Reading
from rto_service.control.loop import Loop
from rto_service.journal.format import damaged, explain
from rto_service.journal.reader import MoveRecord
from rto_service.journal.writer import Journal


class Saved(BaseModel):
    """The checkpoint's row in the history."""

    loop: Checkpoint = Checkpoint()
    replay_from: int = 1  # the first move that the checkpoint may not cover
    instances: list[str] = []  # the last few runs, oldest first


def restore(journal: Journal, make_loop: Callable[[Checkpoint], Loop]) -> tuple[Loop, list[str]]:
    """The loop, and the instances that ran it before."""
    try:
        saved = Saved.model_validate_json(journal.history.checkpoint() or "{}")
        loop = make_loop(saved.loop)
        _replay(loop.knowledge, list(journal.history.moves(saved.replay_from)))
    except sqlite3.Error as error:
        raise explain(error, journal.path) from None
    except ValidationError as error:
        raise damaged(journal.path, f"its checkpoint: {error.errors()[0]['msg']}") from None
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(journal.path, f"its checkpoint: {error}") from None
    return loop, saved.instances


def _replay(knowledge: Knowledge, moves: list[MoveRecord]) -> None:
    readings = {}
    for move in moves:
        knowledge.sent(move.x)
        if move.value is not None and move.evaluation is not None:
            knowledge.guard.confirm(move.x, move.applied, knowledge.spec.variables)
            if move.evaluation > knowledge.evaluations:
                readings[move.evaluation] = Reading(
                    move.applied or move.x, move.value, move.outputs or {}, move.clock or move.time
                )
    for evaluation in sorted(readings):
        knowledge.learn(readings[evaluation])
    if moves:
        knowledge.catch_up()
