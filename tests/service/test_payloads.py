import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rto_service.config.tags import Tag
from rto_service.links.formats.plain import NoReadingError, Payload, as_text, read_sample
from rto_service.problem.formula import Formula
from rto_service.protocol import BadPayloadError, Command, PlantInfo, Query, Status, decode

KEPWARE = {"path": "values[?id=='L.M1'].v | [0]", "good": "values[?id=='L.M1'].q | [0]"}
SIEMENS = {"path": "vals[?id=='103'].val | [0]", "good": "contains(`[2, 3]`, vals[?id=='103'].qc | [0])"}
IGNITION = {"path": "value", "good": "qualityCode == `192`"}


def read(payload, **keys):
    raw = payload if isinstance(payload, bytes) else payload.encode()
    sample = read_sample("it", Tag(topic="t", **keys), Payload(raw), retained=False)
    if sample.value is None:
        raise NoReadingError(sample.why)
    return sample.value


@pytest.mark.parametrize(
    ("payload", "keys"),
    [
        ("4.5", {}),
        (' "4.5"\r\n', {}),
        ("\ufeff45e-1", {}),
        ("4,5", {"decimal": ","}),
        ('{"values": [{"id": "L.M0", "v": 1, "q": false}, {"id": "L.M1", "v": 4.5, "q": true}]}', KEPWARE),
        ('{"vals": [{"id": "103", "val": "4.5", "qc": 3}]}', SIEMENS),
        ('{"name": "M1", "value": 4.5, "qualityCode": 192}', IGNITION),
        ('{"Messages": [{"Payload": {"M1": {"Value": 4.5}}}]}', {"path": "Messages[0].Payload.M1.Value"}),
        ('{"ENERGY": {"Power": [4, 0.5]}}', {"path": "sum(ENERGY.Power)"}),
    ],
)
def test_what_plants_publish_is_read_through_config_alone(payload, keys):
    assert read(payload, **keys) == 4.5


@pytest.mark.parametrize(
    ("payload", "keys", "cause"),
    [
        *((text, {}, "not a number") for text in ("nan", "None", "unavailable", "true", "1_0", "inf", "٣")),
        ("", {}, "empty"),
        ("1e999", {}, "not finite"),
        ("1,016", {}, 'decimal = ","'),
        ("1.016", {"decimal": ","}, "ambiguous"),
        ('{"v": 1}', {}, "set `path`"),
        ('{"v": NaN}', {"path": "v"}, "not finite"),
        ('{"v": true}', {"path": "v"}, "not a number"),
        ('{"v": [1]}', {"path": "v"}, "to the path"),
        ('{"Time": 1}', {"path": "ENERGY.Power[0]"}, "finds nothing"),
        ('{"Time": 1}', {"path": "sum(ENERGY.Power)"}, "fails on this message"),
        ('{"values": [{"id": "L.M1", "v": 0, "q": false}]}', KEPWARE, "bad quality"),
        ('{"vals": [{"id": "103", "val": "0", "qc": 0}]}', SIEMENS, "bad quality"),
        ('{"value": 0, "qualityCode": 192}', {"path": "value", "good": "qualityCode"}, "not true"),
    ],
)
def test_a_bad_value_is_no_reading_and_says_why(payload, keys, cause):
    with pytest.raises(NoReadingError, match=cause):
        read(payload, **keys)


@given(
    st.binary() | st.text('{}[]":,.-e0129v\\ ').map(str.encode), st.sampled_from([{}, KEPWARE, {"path": "v"}])
)
def test_any_payload_is_a_finite_number_or_no_reading(payload, keys):
    with contextlib.suppress(NoReadingError):
        assert math.isfinite(read(payload, **keys))


@given(
    st.binary() | st.text('{}[]":,1idx ').map(str.encode),
    st.sampled_from([Command, PlantInfo, Query, Status]),
)
def test_any_payload_is_a_message_or_a_named_fault(payload, kind):
    try:
        assert isinstance(decode(kind, payload), kind)
    except BadPayloadError as error:
        assert str(error)


@given(st.floats(-1e30, 1e30))
def test_a_setpoint_reads_back_exactly_and_has_no_exponent(value):
    text = as_text(value, None)
    assert (read(text), "e" in text.lower()) == (value, False)


def test_a_formula_is_arithmetic():
    formula = Formula("max(0, µ - 1) ** 2 +\n (10 if a > 2 else -a) / sqrt(4)", ["a", "µ"])
    assert formula.evaluate({"a": 3, "µ": 4}) == 14


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os')", "unknown function"),
        ("power.real", "may hold only"),
        ("0,11 * power", "decimal point"),
        ("power ^ 2", r"write \*\*"),
        ("powr", "did you mean 'power'"),
        ("power +", "cannot read"),
        ("9 ** 9 ** 9", "range"),
        ("(-1) ** 0.5", "domain"),
        ("-" * 5000 + "1", "nested"),
        ("1+" * 6000 + "1", "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_formula_names_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        Formula(text, ["power"]).evaluate({"power": 1})


@given(st.lists(st.sampled_from([*"a019.+-*/%(),<'[] ", "**", "min(", "log(", " if ", " else ", "e9", "\0"])))
def test_any_formula_gives_a_finite_number_or_a_value_error(pieces):
    with contextlib.suppress(ValueError):
        assert math.isfinite(Formula("".join(pieces), ["a"]).evaluate({"a": 2.0}))
