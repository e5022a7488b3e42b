"""Who drives which plant, judged from the loops' statuses.

The broker gives everyone the statuses in one order, so of two claims the first wins.
"""

from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum, auto

from rto_service.protocol import State, Status

SILENT_HEARTBEATS = 2.5  # after these, a claim has lapsed
ECHO_TIME = 3.0  # seconds
GRACE = 0.3  # for an owner that we took for a previous instance to speak up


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
    previous: Collection[str]  # the instances that used our history before us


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

    def has_previous(self, me: Claimant) -> bool:
        return any(claim.instance in me.previous for claim in self._claims.values())

    def rival(self, me: Claimant, now: float) -> Claim | None:
        """The claim that we must give way to. One on our loop's name comes before one on our plant."""
        rivals, behind_us = [], False
        for claim in self._claims.values():
            if (claim.loop, claim.instance) == (me.loop, me.instance):
                behind_us = bool(claim.drives)
                continue
            contests = claim.loop == me.loop or not claim.drives.isdisjoint(me.drives)
            is_previous = claim.instance in me.previous and not claim.live
            # Two that each saw their own claim first, across a partition, settle it by name.
            prevails = not behind_us or (
                claim.live and claim.state is State.TRACKING and claim.instance < me.instance
            )
            if contests and prevails and not is_previous and not _has_lapsed(claim, now):
                rivals.append(claim)
        return min(rivals, key=lambda claim: claim.loop != me.loop, default=None)


def _has_lapsed(claim: Claim, now: float) -> bool:
    return now - claim.heard > claim.lifetime


class Role(Enum):
    OFFLINE = auto()
    NAME_TAKEN = auto()  # another instance runs a loop of our name, so its topics are not ours either
    STANDBY = auto()  # a loop of another name drives the plant
    CLAIMING = auto()
    UNECHOED = auto()  # the broker has not sent our claim back
    OWNER = auto()


class Ownership:
    """OFFLINE -> CLAIMING (-> UNECHOED) -> OWNER. A rival leads from any role to STANDBY or NAME_TAKEN."""

    def __init__(self, me: Claimant, claims: Claims) -> None:
        self.me = me
        self.role = Role.OFFLINE
        self.rival: Claim | None = None
        self.displaced = False  # since we were last the owner
        self._claims = claims
        self._claimed_at = 0.0

    @property
    def is_claiming(self) -> bool:
        return self.role in (Role.CLAIMING, Role.UNECHOED, Role.OWNER)

    def review(self, connected: bool, now: float) -> Role:
        self.rival = self._claims.rival(self.me, now)
        self.displaced = self.rival is not None or (self.displaced and self.role is not Role.OWNER)
        self.role = self._next_role(connected, now)
        return self.role

    def disconnect(self) -> None:
        self.displaced &= self.role is not Role.OWNER
        self.role = Role.OFFLINE

    def obstacle(self, status_topic: str) -> str | None:
        """Why the loop must hold, if waiting a moment will not make it the owner."""
        if self.rival:
            return (
                f"the plant is already driven by the loop {self.rival.loop!r} of instance "
                f"{self.rival.instance}; this one moves nothing until that one stops"
            )
        if self.role is Role.UNECHOED:
            return (
                f"the broker does not echo {status_topic}, so the topic is denied: "
                "its ACL must let this user write and read it"
            )
        return None

    def _next_role(self, connected: bool, now: float) -> Role:
        claims, waited = self._claims, now - self._claimed_at
        if self.rival:
            return Role.NAME_TAKEN if self.rival.loop == self.me.loop else Role.STANDBY
        if not connected:
            return Role.OFFLINE
        if not self.is_claiming:
            self._claimed_at = now
            return Role.CLAIMING
        if self.role is Role.OWNER:
            return Role.OWNER
        if claims.has_echoed(self.me):
            return self.role if waited < GRACE and claims.has_previous(self.me) else Role.OWNER
        return Role.UNECHOED if waited > ECHO_TIME else self.role
