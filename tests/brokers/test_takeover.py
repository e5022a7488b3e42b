"""One driver to a plant, and a halt that only a person ends, on brokers that differ from Mosquitto."""

import signal

import pytest

from tests.support import run, wait_for

TRIPS = "[loops.p]\nlimits.g.trip_max = 3\nvariables.a.start = 1"
OTHER = "[loops.q]\nplant = 'p'"


def test_without_retained_messages_to_wildcards_nobody_moves_a_tripped_plant(
    mosquitto, plant, serve, relay_to
):
    url = relay_to(mosquitto, retained_to_wildcards=False).url
    first = serve(mosquitto.url, TRIPS)
    owner = plant.loop_is("tripped", "at the last safe point")["instance"]
    moves = len(plant.queries)
    namesake = serve(url, "[loops.p]", "--data", "elsewhere")
    namesake.says("already driven")
    namesake.kill()
    assert {it["instance"] for it in plant.probe.messages("rto/p/status")} == {owner}
    first.stop(signal.SIGKILL)
    plant.loop_is("lost")
    serve(url, OTHER)
    plant.loop_is("tripped", "hard limit, trip_max = 3; taken over from the loop 'p'", loop="q")
    assert len(plant.queries) == moves
    assert run("rto", "ctl", "q", "resume", "--broker", url).returncode == 0
    plant.gets(5)


def test_a_dropped_connection_and_its_late_will_change_nothing(mosquitto, plant, serve, relay_to):
    relay = relay_to(mosquitto)
    serve(relay.url)
    plant.loop_is("tracking")
    plant.command("pause")
    owner = plant.loop_is("paused")
    serve(mosquitto.url, OTHER)
    plant.loop_is("holding", "already driven", loop="q")
    moves, connections = len(plant.queries), len(relay.client_ids)
    relay.drop_clients()
    plant.probe.wait("rto/p/status", lambda it: "mode" in it and it["term"] > owner["term"] + 1)
    assert len(set(relay.client_ids[connections:]) & set(relay.client_ids[:connections])) == 2
    will = {"state": "lost", "reason": "late", "instance": owner["instance"]}
    plant.probe.publish("rto/p/status", will, retain=True)
    wait_for(lambda: will in plant.probe.messages("rto/p/status"), "the will")
    plant.loop_is("paused")
    assert not [it for it in plant.probe.messages("rto/q/status") if "drives" in it]
    assert len(plant.queries) == moves


def test_a_broker_that_disconnects_for_a_denied_topic_costs_only_that_topic(
    mosquitto, plant, serve, relay_to
):
    url = relay_to(mosquitto, forbidden=("_owners", "plant/p/status")).url
    first = serve(url)
    first.says("no owner records")
    plant.loop_is("tracking")
    first.stop(signal.SIGKILL)
    plant.loop_is("lost")
    serve(url, "[loops.p]", "--data", "elsewhere")
    assert plant.loop_is("paused", "no record of whether it was paused")


@pytest.mark.parametrize(("delay", "topics"), [(0.05, "info"), (0.8, "")])
def test_no_move_is_made_before_a_late_info(mosquitto, plant, serve, relay_to, delay, topics):
    wide = "variables.a = { low = 0, high = 1000, start = 5 }\nvariables.b = { low = -900, high = 100 }"
    url = relay_to(mosquitto, retained_delay=delay, delayed=topics).url
    serve(url, f"[loops.p]\ngoal = 'minimize'\n{wide}")
    plant.gets(20)
    assert all(0 <= it["x"]["a"] <= 10 and -5 <= it["x"]["b"] <= 5 for it in plant.queries)
