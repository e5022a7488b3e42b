import io
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.console import Console

from rto_service.monitor.board import MAX_LOOPS
from rto_service.monitor.plots import live_plots, to_json
from rto_service.monitor.summary import loop_summary
from rto_service.monitor.terminal import ChangeLog, screen
from tests.monitor.messages import NOW, estimate, info, iso, sample, send, status, tracking_board, truth


def look(board, now=NOW):
    return loop_summary(board, board.loops["r1"], now)


def plots(board):
    return json.loads(to_json(live_plots(board.loops["r1"], "recent", NOW)))


def test_a_summary_has_the_estimate_with_units_its_age_and_the_change():
    summary = look(tracking_board(), NOW + 3)
    assert [(x.name, x.value, x.unit) for x in summary.x] == [("F", "4.000", "kg/s"), ("T", "90.00", "°C")]
    assert (summary.live, summary.value, summary.age, summary.account[0].note) == (
        True,
        "120.00",
        "3.0 s",
        "+20%",
    )


def test_the_error_is_the_distance_to_the_truth_in_shares_of_the_ranges():
    board = tracking_board("r1", "r2")
    assert look(board).error == ""
    send(board, "truth", truth())
    send(board, "info", info(), loop="late")
    assert look(board).error == "10%"
    assert board.loops["r2"].truth == board.loops["late"].truth == board.loops["r1"].truth


def test_the_error_goes_on_growing_while_the_estimate_stands_still():
    board = tracking_board()
    send(board, "truth", truth())
    send(board, "truth", truth(x={"F": 6, "T": 110}), NOW + 1)
    assert plots(board)["errors"]["error"] == pytest.approx([0.1, 0.2])


@pytest.mark.parametrize("state", ["waiting", "paused", "holding", "tripped", "stopped", "lost"])
def test_an_estimate_is_live_only_while_tracking(state):
    board = tracking_board()
    send(board, "status", {"state": state})
    assert (look(board).state, look(board).live) == (state, False)


def test_two_missed_heartbeats_make_a_loop_silent_until_the_next():
    board = tracking_board()
    assert look(board, NOW + 10).live
    assert look(board, NOW + 12).reason == "no heartbeat for 12 s; it was tracking"
    send(board, "status", status(time=NOW + 20), NOW + 20)
    assert look(board, NOW + 20).live
    assert plots(board)["spells"] == [[NOW, NOW + 20, "silent"]]


def test_an_old_retained_status_never_looks_live():
    board = tracking_board()
    send(board, "status", status(time=NOW - 3600), retained=True)
    assert look(board).state == "silent"


@pytest.mark.parametrize("skew", [-7200, 7200])
def test_a_service_with_another_clock_is_live_and_its_estimate_has_its_true_age(skew):
    board = tracking_board()
    send(board, "status", status(time=NOW + skew))
    send(board, "estimate", estimate(time=NOW + skew - 4))
    assert (look(board).live, look(board).age) == (True, "4.0 s")


def test_after_the_broker_returns_a_loop_is_unknown_until_it_speaks():
    board = tracking_board()
    board.lose_broker("gone", NOW)
    assert look(board).state == "unknown"
    board.fault = None
    assert look(board).state == "unknown"
    send(board, "status", status())
    assert look(board).live


@pytest.mark.parametrize(("gap", "each", "expected"), [(0.05, 50, "1,000/s"), (3600, 1, "1.0/h")])
def test_the_rate_suits_fast_and_slow_plants_and_leaves_out_a_pause(gap, each, expected):
    board = tracking_board()
    send(board, "status", status("paused"))
    for step in range(1, 20):
        now = NOW + 1e5 + gap * step
        send(board, "status", status(time=now, heartbeat=3600), now)
        send(board, "estimate", estimate(time=now, evaluations=7 + each * step), now)
    assert look(board, now).rate == expected


def test_a_cleared_estimate_is_gone_and_so_is_a_loop_with_everything_cleared():
    board = tracking_board()
    send(board, "estimate", b"", NOW + 1)
    assert look(board).value == ""
    assert plots(board)["estimates"]["value"] == [120, None]
    send(board, "status", b"")
    send(board, "info", b"")
    assert (board.loops, board.truth_topics) == ({}, set())


def test_failed_samples_are_counted_and_retained_ones_are_left_out():
    board = tracking_board()
    samples = {"samples": [sample(), sample(value=None, error="valve stuck")]}
    send(board, "samples", samples, retained=True)
    send(board, "samples", samples)
    assert (look(board).failed, look(board).last_failure) == (1, "valve stuck")
    assert plots(board)["readings"]["out.x_G"] == [0.07]


def test_a_bad_payload_is_counted_and_changes_nothing():
    board = tracking_board()
    before = look(board)
    send(board, "estimate", b"\xff{")
    send(board, "estimate", estimate(x={f"x{n}": 0 for n in range(101)}))
    assert look(board) == before
    assert (board.ignored, board.last_ignored) == (2, "rto/r1/estimate: more than 100 variables")


def test_the_number_of_loops_is_bounded():
    board = tracking_board()
    for number in range(MAX_LOOPS):
        send(board, "status", status(), loop=str(number))
    assert (len(board.loops), board.ignored) == (MAX_LOOPS, 1)


GOOD = {
    "info": info(),
    "status": status(
        "awaiting-approval",
        reason="",
        move={"id": "m", "x": {"F": 1}, "expected": 1, "expected_sd": 1, "gain": 1, "gain_sd": 1},
        elapsed=1,
        wait={"what": "", "elapsed": 1, "remaining": 1},
        signals=[{"name": "", "kind": "readback", "quality": "", "value": 1, "age": 1, "cause": ""}],
        service_time={"since": iso(NOW), "until": iso(NOW), "seconds": 1, "share": 1},
    ),
    "estimate": estimate(
        uncertainty={"value": 1, "x": {"F": 1}, "gain": 1},
        gain=1,
        benefit={"mean": 1, "sd": 1, "readings": 1},
    ),
    "samples": {"samples": [sample(error="")]},
    "colony": {
        "ants": [{"F": 1}],
        "spots": [{"x": {"F": 1}, "strength": 1}],
        "past": {"readings": {"time": [NOW], "value": [1]}, "estimates": {"time": [NOW]}, "failures": [NOW]},
    },
    "truth": truth(),
}
NUMBERS = st.floats() | st.sampled_from([0, -1, 10**400, 1e100, -1e100, 5e-324, 1.7e308, -1.7e308])
TEXTS = st.text(max_size=5) | st.sampled_from(["0001-01-01T00:00:00", "9999-12-31T23:59:59-23:00", "\x1b[2J"])


def spoiled(value):
    """The same message, with any of its parts replaced."""
    if isinstance(value, dict):
        return st.fixed_dictionaries({key: spoiled(part) for key, part in value.items()})
    if isinstance(value, list):
        return st.lists(spoiled(value[0]), max_size=2)
    other = TEXTS if isinstance(value, str) else NUMBERS
    return st.integers(0, 4).flatmap(lambda chance: other if chance == 4 else st.just(value))


@settings(max_examples=80)
@given(
    st.lists(
        st.one_of(
            [st.tuples(st.just(leaf), spoiled(good) | st.binary(max_size=3)) for leaf, good in GOOD.items()]
        ),
        min_size=3,
        max_size=8,
    )
)
def test_every_view_survives_any_messages(messages):
    board = tracking_board()
    for step, (leaf, message) in enumerate(messages):
        send(board, leaf, message, NOW + step)
    console = Console(file=io.StringIO(), width=80)
    for height in (5, 40):
        console.print(screen(board, None, NOW + 8, 80, height))
    assert "\x1b" not in console.file.getvalue() + "".join(ChangeLog(board).new_lines(NOW + 8))
    for loop in board:
        views = [
            loop_summary(board, loop, NOW + 8),
            live_plots(loop, "recent", NOW + 8),
            live_plots(loop, "all", NOW + 8),
        ]
        json.loads(to_json(views), parse_constant=pytest.fail)
