from rto_service.loop.ownership import Claimant, Claims
from rto_service.protocol import Status

ME = Claimant("mine", "m", frozenset({"q"}), previous=["old"])


def heard(*statuses):
    claims = Claims()
    for loop, instance, state, retained in statuses:
        claims.hear(loop, Status(state=state, instance=instance, drives=["q"]), retained, now=0)
    return claims


def test_the_first_claim_wins():
    mine, theirs = ("mine", "m", "waiting", False), ("other", "a", "waiting", False)
    assert heard(mine, theirs).rival(ME, 1) is None
    assert heard(theirs, mine).rival(ME, 1).loop == "other"


def test_a_paused_owner_still_owns_and_one_that_has_gone_does_not():
    owner = ("other", "a", "paused", True)
    assert heard(owner).rival(ME, 1)
    assert heard(owner).rival(ME, 13) is None
    assert heard(owner, ("other", "a", "lost", False)).rival(ME, 1) is None


def test_our_previous_instance_holds_nothing_up_unless_it_speaks():
    assert heard(("mine", "old", "tracking", True)).rival(ME, 1) is None
    assert heard(("mine", "old", "tracking", False)).rival(ME, 1)


def test_an_owner_keeps_its_claim_through_a_broker_outage():
    claims = heard(("other", "a", "tracking", False))
    claims.renew(600)
    assert claims.rival(ME, 606)


def test_of_two_that_both_drive_exactly_one_gives_way():
    mine = ("mine", "m", "tracking", False)
    assert heard(mine, ("other", "a", "tracking", False)).rival(ME, 1)
    assert heard(mine, ("other", "z", "tracking", False)).rival(ME, 1) is None
