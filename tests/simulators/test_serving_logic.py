import json
import math
import random
import statistics
from collections import Counter
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulators.problem import Answer
from simulators.problems import FUNCTIONS, rounds
from simulators.processes import REACTORS, Conditions
from simulators.processes.running import RunningReactor
from simulators.serve.clocks import EvaluationClock, WallClock
from simulators.serve.conditions import ConditionsPublisher
from simulators.serve.faults import Faults, Noise
from simulators.serve.outbox import Outbox
from simulators.serve.replies import NoAnswerError, Responder, corrupted_replies

NOON = 1_800_014_400  # 2027-01-15T12:00:00Z
GOOD = {"id": "q", "x": {"x1": 3.25, "x2": 2.5}}


def responder(name="APL", length=1):
    return Responder(FUNCTIONS[name].problem(), EvaluationClock(rounds(length)), Noise(random.Random(0)))


def ask(plant, query):
    """The reply that goes out, if any."""
    try:
        reply = plant.respond(query if isinstance(query, bytes) else json.dumps(query).encode(), NOON)
    except NoAnswerError as error:
        reply = error.reply
    return reply and json.loads(reply)


def test_a_reply_has_the_id_the_value_and_the_time_of_the_evaluation():
    plant = responder()
    replies = [ask(plant, GOOD | {"unheard_of": 1}) for _ in range(4)]
    assert replies[3] == {"id": "q", "value": pytest.approx(1.074632), "t": 3}


def test_variables_go_by_name_not_by_order():
    assert ask(responder(), {"id": "q", "x": {"x2": 2.5, "x1": 3.25}}) == ask(responder(), GOOD)


def test_a_reply_carries_the_limited_output():
    assert ask(responder("CPL"), {"id": "q", "x": {"x1": 5, "x2": 2}})["outputs"] == {"distance": 2}


@pytest.mark.parametrize(
    ("query", "id", "cause"),
    [
        ({"id": "q", "x": {"x1": 0}}, "q", "missing variable x2"),
        ({"id": "q", "x": {"X1": 0, "x2": 0}}, "q", "unknown variable 'X1'; did you mean 'x1'?"),
        ({"id": "q", "x": {"x1": 10.5, "x2": 0}}, "q", "x1 (10.5) is outside its bounds, -10 to 10"),
        ({"id": "q", "x": {"x1": "1", "x2": 0}}, "q", "x.x1"),
        ({"id": "q", "x": {"x1": math.nan, "x2": 0}}, "q", "finite"),
        ({"id": "q"}, "q", "x: "),
        (GOOD | {"expires": "soon"}, "q", "expires"),
        ({"x": GOOD["x"]}, None, "id: "),
        (b"{", None, "not JSON"),
    ],
)
def test_a_bad_query_gets_its_cause_and_does_not_count_as_an_evaluation(query, id, cause):
    plant = responder()
    reply = ask(plant, query)
    assert reply.keys() == {"id", "error"}
    assert reply["id"] == id
    assert cause in reply["error"]
    assert ask(plant, GOOD)["t"] == 0


@pytest.mark.parametrize(
    ("expires", "answered"),
    [
        ("2027-01-15T11:59:59Z", False),
        ("2027-01-15T12:00:01Z", True),
        ("2027-01-15T12:30:00+01:00", False),
        ("2027-01-15T12:00:01", True),
        ("0001-01-01T00:00:00+01:00", False),
    ],
)
def test_only_an_expired_query_is_dropped(expires, answered):
    assert bool(ask(responder(), GOOD | {"expires": expires})) == answered


SCALAR = st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(["q", "", "\ud800"])
POINT = st.dictionaries(st.sampled_from(["x1", "x2", "y"]), SCALAR)


@given(st.binary(max_size=30) | st.fixed_dictionaries({"id": st.just("q") | SCALAR, "x": POINT | SCALAR}))
def test_any_payload_gets_a_value_or_an_error(query):
    reply = ask(responder(), query)
    assert ("value" in reply) != ("error" in reply)


def test_the_wall_clock_runs_while_nobody_asks_in_whole_ticks_unless_smooth():
    seconds = 100
    whole, smooth = (WallClock(4, smooth, lambda: seconds) for smooth in (False, True))
    seconds = 100.625
    assert (whole.now(), smooth.now()) == (2, 2.5)


def test_noise_has_the_asked_size_on_the_objective_and_on_outputs():
    noise = Noise(random.Random(1), value=0.5, outputs=0.01)
    answers = [noise.add(Answer(100, {"x_G": 0.08})) for _ in range(2000)]
    assert statistics.stdev(a.value for a in answers) == pytest.approx(0.5, rel=0.05)
    assert statistics.mean(a.value for a in answers) == pytest.approx(100, abs=0.05)
    assert statistics.stdev(a.outputs["x_G"] for a in answers) == pytest.approx(0.0008, rel=0.05)


@pytest.mark.parametrize(
    ("fault", "outcome"),
    [
        ("drop", ()),
        ("delay", ((10.5, b"good"),)),
        ("repeat", ((0.5, b"good"), (0.5, b"good"))),
        ("corrupt", ((0.5, b"bad"),)),
    ],
)
def test_a_fault_strikes_its_share_of_the_messages(fault, outcome):
    faults = Faults(random.Random(1), latency=0.5, delay_seconds=10, **{fault: 0.25})
    seen = Counter(tuple(faults.deliveries(b"good", lambda _: [b"bad"])) for _ in range(2000))
    assert seen == pytest.approx({outcome: 500, ((0.5, b"good"),): 1500}, abs=60)


def test_no_corrupted_reply_can_pass_for_a_reading():
    def usable(payload):
        try:
            reply = json.loads(payload)
            return reply["id"] == "q" and math.isfinite(reply["value"])
        except (ValueError, KeyError, TypeError):
            return False

    good = b'{"id":"q","value":1.5,"t":0}'
    assert usable(good)
    assert not any(map(usable, corrupted_replies(good)))


def running(scenario="steady", period=None):
    reactor = REACTORS["williams-otto"]
    return RunningReactor(reactor, reactor.disturbance(scenario, period))


def test_a_running_reactor_starts_settled_and_takes_time_to_follow_a_move():
    plant = running()
    assert plant.measure(1000).value == pytest.approx(175.6016, abs=1e-4)
    plant.move(1, 90, 1000)
    settled = plant.reactor.evaluate((4, 90), Conditions(1.8275)).value
    assert abs(plant.measure(1100).value - settled) > 10
    assert plant.measure(10**12).value == pytest.approx(settled, abs=1e-4)


def test_a_running_reactor_meets_a_feed_step_however_rarely_it_is_looked_at():
    often, rarely = running("feed-steps", 27_000), running("feed-steps", 27_000)
    watched = [often.measure(t) for t in range(0, 9901, 100)][-1]
    assert watched.outputs["F_A"] == 1.9
    assert rarely.measure(9900).outputs == pytest.approx(watched.outputs, rel=1e-4)


def test_a_step_of_the_feed_is_sent_between_two_scans_but_a_slow_change_is_not():
    sent, seconds, feeds = [], 0, [1.8, 1.8, 1.801, 1.802, 1.5, 1.5]
    outbox = Outbox("r", Faults(random.Random(0)))
    outbox.session = SimpleNamespace(
        publish=lambda topic, payload, retain=False: sent.append((topic, payload))
    )
    conditions = ConditionsPublisher(
        root="r",
        running=RunningReactor(REACTORS["williams-otto"], lambda t: Conditions(feeds[int(t)])),
        clock=WallClock(1, False, lambda: seconds),
        noise=Noise(random.Random(0)),
        outbox=outbox,
        scanned=True,
    )
    while seconds < len(feeds):
        conditions.send_changes()
        seconds += 1
    assert sent == [
        ("r/parameter/price_P", b"1143.38"),
        ("r/parameter/price_B", b"114.34"),
        ("r/tag/F_A", b"1.5"),
    ]


def test_a_setpoint_stops_at_the_end_of_its_range():
    plant = running()
    plant.move(0, 1e9, 0)
    assert plant.setpoints == [6, 80]
