import pytest

from rto_service.errors import UsageError
from rto_service.loop.moves import Cause, Failed
from rto_service.loop.status import state_of
from rto_service.protocol import PlantInfo
from tests.service.rig import STEPPED, Rig, largest_step


@pytest.fixture
def rig():
    rig = Rig()
    rig.run(150)
    return rig


def test_a_pause_lasts_across_a_restart_until_resumed(rig):
    rig.command("pause")
    rig.restart()
    assert (rig.state, rig.run(5)) == ("paused", 0)
    rig.command("resume")
    assert (rig.run(5), rig.state) == (5, "tracking")


@pytest.mark.parametrize("place", ["start", "estimate"])
def test_going_to_a_place_walks_there_and_pauses(rig, place):
    target = {"a": 1, "b": 4} if place == "start" else rig.estimate.x
    rig.command(f"go-to-{place}")
    assert state_of(rig.loop) == ("tracking", f"going to the {place}")
    assert rig.run(100) < 30
    assert rig.sent[-1] == target
    assert largest_step(rig.sent) <= 0.5
    assert state_of(rig.loop) == ("paused", f"paused by go-to-{place}; the plant is at the {place}")


def test_a_walk_is_given_up_when_the_plant_does_not_follow(rig):
    stuck = rig.sent[-1]
    rig.command("go-to-start")
    for _ in range(20):
        if move := rig.send():
            rig.answer(move, applied=stuck)
    assert rig.state == "paused"
    assert "does not follow" in rig.reason


def test_forgetting_drops_the_estimate_but_not_the_step_limit(rig):
    late = rig.send()
    rig.command("forget")
    assert rig.estimate is None
    rig.answer(late)
    rig.run(5)
    assert largest_step(rig.sent) <= 0.5


def test_new_bounds_keep_what_is_known_and_are_walked_into(rig):
    rig.command("set-bounds", variable="a", low=0, high=2)
    assert rig.estimate.x["a"] <= 2
    rig.run(60)
    assert largest_step(rig.sent) <= 0.5
    assert all(x["a"] <= 2 for x in rig.sent[-40:])


def test_new_bounds_outlive_a_restart_until_the_config_is_edited(rig):
    rig.command("set-bounds", variable="a", high=12)
    rig.restart()
    assert rig.loop.spec.variables["a"].high == 12
    assert "bounds of a" in rig.restart(variables=STEPPED | {"a": STEPPED["a"] | {"high": 9}})[0]
    assert rig.loop.spec.variables["a"].high == 9


@pytest.mark.parametrize(
    ("action", "fields", "error"),
    [
        ("set-bounds", {}, "needs `variable`"),
        ("set-bounds", {"variable": "A", "low": 1}, "did you mean 'a'"),
        ("set-bounds", {"variable": "a", "low": 3, "high": 2}, "above high"),
        ("set-bounds", {"variable": "a", "high": 99}, "info allows a only 0 to 20"),
        ("go-to-estimate", {}, "no estimate yet"),
        ("approve", {"move": "7"}, "no move is awaiting"),
    ],
)
def test_a_refused_command_names_the_cause_and_changes_nothing(action, fields, error):
    rig = Rig(info={"variables": {"a": {"low": 0, "high": 20}}})
    before = rig.loop.checkpoint()
    with pytest.raises(UsageError, match=error):
        rig.command(action, **fields)
    assert rig.loop.checkpoint() == before


def test_only_the_approved_move_is_sent():
    rig = Rig(approval=True)
    assert (rig.send(), rig.send(), rig.state) == (None, None, "awaiting-approval")
    rejected = rig.loop.proposed
    rig.command("reject", move=rejected.id)
    assert rig.send() is None
    with pytest.raises(UsageError, match="id of the proposed move"):
        rig.command("approve", move=rejected.id)
    proposed = rig.loop.proposed
    rig.command("approve", move=proposed.id)
    assert rig.run(5) == 1
    assert (rig.sent, rig.state) == ([proposed.x], "awaiting-approval")


def test_a_rejected_point_is_not_proposed_again_at_once():
    rig = Rig(approval=True)
    for _ in range(20):
        rig.send()
        rig.command("approve", move=rig.loop.proposed.id)
        rig.run(2)
        rejected = rig.loop.proposed
        rig.command("reject", move=rejected.id)
        rig.send()
        assert rig.loop.proposed.x != rejected.x


def test_with_a_dead_sensor_the_readbacks_still_lead_back_to_the_start(rig):
    rig.command("go-to-start")
    while move := rig.send():
        rig.now += 10
        rig.loop.handle(Failed(move, Cause.MISSING, "dead", applied=move.x))
    assert rig.sent[-1] == {"a": 1, "b": 4}
    assert "at the start" in rig.reason


def test_the_start_stays_where_the_loop_began_when_the_plant_reports_another():
    rig = Rig(variables={}, info={"variables": STEPPED})
    rig.run(20)
    rig.loop.take_info(PlantInfo(variables=STEPPED | {"a": STEPPED["a"] | {"start": 3}}))
    assert rig.loop.observations.start == {"a": 1, "b": 4}
