import signal

import pytest

from tests.service.conftest import STEPPED
from tests.support import wait_for


def instances(messages):
    return {message["id"].split("-")[0] for message in messages}


@pytest.mark.parametrize("data", ["rto-data", "elsewhere"])
def test_a_second_service_moves_nothing_and_leaves_the_owners_status_alone(mosquitto, plant, serve, data):
    serve(mosquitto.url)
    owner = plant.loop_is("tracking")["instance"]
    second = serve(mosquitto.url, "[loops.p]", "--data", data)
    second.says("already driven")
    assert second.stop() == 0
    plant.gets(20)
    assert (
        instances(plant.queries) == {it["instance"] for it in plant.probe.messages("rto/p/status")} == {owner}
    )


def test_a_loop_of_another_name_holds_until_the_owner_stops(mosquitto, plant, serve):
    first = serve(mosquitto.url)
    owner = plant.loop_is("tracking")["instance"]
    plant.command("pause")
    serve(mosquitto.url, "[loops.q]\nplant = 'p'")
    plant.loop_is("holding", "already driven by the loop 'p'", loop="q")
    assert instances(plant.queries) == {owner}
    first.stop()
    plant.loop_is("paused", "paused by a command; taken over from the loop 'p'", loop="q")
    assert instances(plant.queries) == {owner}
    plant.command("resume", loop="q")
    assert plant.loop_is("tracking", loop="q")


def test_of_services_that_start_together_one_drives(mosquitto, plant, serve):
    mosquitto.kill()
    services = [
        serve(mosquitto.url, f"[loops.{name}]\nplant = 'p'", "--data", n) for n, name in enumerate("ppq")
    ]
    for service in services:
        service.says("no broker")
    mosquitto.start()
    wait_for(lambda: plant.probe.subscriptions > 1, "the plant to reconnect")
    type(plant)(plant.probe).gets(50)
    wait_for(lambda: sum("already driven" in service.output for service in services) == 2, "two to give way")
    assert len(instances(plant.probe.messages("plant/p/query"))) == 1


def test_a_restart_is_not_held_up_by_its_own_previous_instance(mosquitto, plant, serve):
    first = serve(mosquitto.url)
    previous = plant.loop_is("tracking")
    first.stop(signal.SIGKILL)
    plant.loop_is("lost")
    plant.probe.publish("rto/p/status", previous | {"heartbeat": 3600}, retain=True)  # as after a power cut
    plant.loop_is("tracking")
    second = serve(mosquitto.url)
    plant.probe.wait(
        "rto/p/status", lambda it: it["state"] == "tracking" and it["instance"] != previous["instance"]
    )
    assert "already driven" not in second.output


def test_a_step_limited_loop_that_takes_over_waits_for_a_person(mosquitto, plant, serve):
    first = serve(mosquitto.url, f"[loops.p]{STEPPED}")
    plant.is_found()
    serve(mosquitto.url, f"[loops.p]{STEPPED}", "--data", "elsewhere").says("already driven")
    first.stop()
    plant.loop_is("paused", "another loop has driven the plant")
    assert len(instances(plant.queries)) == 1
