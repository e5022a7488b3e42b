"""Who drives which plant, judged from the loops' statuses.

The broker gives everyone the statuses in one order, so of two claims the first wins.
"""

from collections.abc import Collection
from dataclasses import dataclass

from rto_service.protocol import State, Status

SILENT_HEARTBEATS = 2.5  # after these, a claim has lapsed


@dataclass
class Claim:
    loop: str
    instance: str
    drives: frozenset[str]
    state: State
    lifetime: float
    heard: float
    live: bool  # False while only a retained status speaks for it


@dataclass(frozen=True)
class Claimant:
    loop: str
    instance: str
    drives: frozenset[str]
    ghosts: Collection[str]  # earlier instances that used our history


class Claims:
    def __init__(self) -> None:
        self._claims: dict[tuple[str, str], Claim] = {}

    def hear(self, loop: str, status: Status | None, retained: bool, now: float) -> None:
        """None is a status that was cleared."""
        if status is None:
            self._claims = {key: claim for key, claim in self._claims.items() if claim.loop != loop}
            return
        key, drives = (loop, status.instance), frozenset(status.drives or ())
        before = self._claims.get(key)
        if before is None or before.drives != drives or _has_lapsed(before, now):
            self._claims = {
                k: claim for k, claim in self._claims.items() if k != key and not _has_lapsed(claim, now)
            }
        if status.state in (State.STOPPED, State.LOST):
            self._claims.pop(key, None)
            return
        live = not retained or (before is not None and before.live)
        self._claims[key] = Claim(
            loop, status.instance, drives, status.state, SILENT_HEARTBEATS * status.heartbeat, now, live
        )

    def renew(self, now: float) -> None:
        """After our own outage, which says nothing of the others: they get their full time to speak again."""
        for claim in self._claims.values():
            claim.heard, claim.live = now, False

    def withdraw(self, me: Claimant) -> None:
        self._claims.pop((me.loop, me.instance), None)

    def has_echoed(self, me: Claimant) -> bool:
        mine = self._claims.get((me.loop, me.instance))
        return mine is not None and mine.drives == me.drives

    def is_haunted(self, me: Claimant) -> bool:
        return any(claim.instance in me.ghosts for claim in self._claims.values())

    def rival(self, me: Claimant, now: float) -> Claim | None:
        """The claim that we must give way to. One on our loop's name comes before one on our plant."""
        rivals, behind_us = [], False
        for claim in self._claims.values():
            if (claim.loop, claim.instance) == (me.loop, me.instance):
                behind_us = bool(claim.drives)
                continue
            contests = claim.loop == me.loop or not claim.drives.isdisjoint(me.drives)
            is_ghost = claim.instance in me.ghosts and not claim.live
            # Two that each saw their own claim first, across a partition, settle it by name.
            prevails = not behind_us or (
                claim.live and claim.state is State.TRACKING and claim.instance < me.instance
            )
            if contests and prevails and not is_ghost and not _has_lapsed(claim, now):
                rivals.append(claim)
        return min(rivals, key=lambda claim: claim.loop != me.loop, default=None)


def _has_lapsed(claim: Claim, now: float) -> bool:
    return now - claim.heard > claim.lifetime
