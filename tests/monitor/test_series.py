import math

import pytest

from rto_service.monitor import formatting
from rto_service.monitor.series import MAX_COLUMNS, RECENT_ROWS, WHOLE_ROWS, TimeSeries


def series_of(times):
    series = TimeSeries()
    for time in times:
        series.add(time, {"value": time})
    return series


@pytest.mark.parametrize("gap", [0.02, 1, 3600])
def test_a_series_is_bounded_and_spans_the_whole_run_at_any_rate(gap):
    times = [1.8e9 + gap * step for step in range(5000)]
    series = series_of(times)
    assert len(series.recent.times) == RECENT_ROWS
    assert WHOLE_ROWS / 4 < len(series.whole.times) <= WHOLE_ROWS
    assert series.whole.times[0] - times[0] < (times[-1] - times[0]) / 100
    assert series.whole.columns["value"][-1] == series.recent.columns["value"][-1] == times[-1]


def test_a_clock_that_jumps_back_and_forth_leaves_a_series_bounded():
    series = series_of(1.8e9 + (-1) ** step * 3600 for step in range(2000))
    assert len(series.whole.times) <= WHOLE_ROWS


def test_thinning_keeps_a_lone_extreme():
    series = TimeSeries()
    for step in range(5000):
        value = {1234: 9.0, 2345: -9.0}.get(step, 0.0)
        series.add(step, {"min.y": value, "max.y": value})
    assert (min(series.whole.columns["min.y"]), max(series.whole.columns["max.y"])) == (-9, 9)


def test_a_span_longer_than_the_recent_rows_is_filled_from_the_coarse_ones():
    rows = series_of(range(5000)).since(2000)
    assert rows["time"][0] <= 2000 < rows["time"][1]
    assert rows["time"] == rows["value"] == sorted(set(rows["time"]))
    assert rows["time"][-RECENT_ROWS:] == list(range(5000 - RECENT_ROWS, 5000))


def test_a_missing_value_is_a_gap_and_ever_new_names_are_bounded():
    series = TimeSeries()
    for step in range(MAX_COLUMNS + 5):
        series.add(step // 100, {f"x.{step}": 1.0})
    assert len(series.recent.columns) == MAX_COLUMNS
    assert math.isnan(series.recent.columns["x.0"][-1])


def test_numbers_read_well_at_any_size():
    assert [formatting.number(value) for value in (0, 191.234, 1.5e-7, 2e20)] == [
        "0",
        "191.23",
        "1.5e-07",
        "2e+20",
    ]
    assert formatting.number(-1e-9, scale=20) == "0.000"
    assert [formatting.rate(value) for value in (1000, 2, 0.1, 1 / 3600)] == [
        "1,000/s",
        "2.0/s",
        "6.0/min",
        "1.0/h",
    ]
    assert [formatting.duration(value) for value in (59.6, 3700, 2e5)] == [
        "1 min 0 s",
        "1 h 1 min",
        "2 d 7 h",
    ]


@pytest.mark.parametrize(
    ("before", "after", "expected"), [(100, 120, "+20%"), (-100, -120, "-20%"), (0, 5, ""), (-1, 5, "")]
)
def test_a_change_has_a_share_only_where_that_means_something(before, after, expected):
    assert formatting.relative_change(before, after) == expected
