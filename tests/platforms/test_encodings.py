"""A config in another encoding is read right, or the cause is named."""

import codecs
import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rto_service.config.broker import BrokerConfig
from rto_service.config.encoding import decode_checked
from rto_service.config.file import load_config
from rto_service.errors import UsageError
from tests.support import run

CONFIG = """# {comment}
[loops.p]
topics.query = "{topic}"
variables.T = {{ low = 0, high = 1, unit = "{unit}" }}
"""
OTHER_SCRIPTS = [
    ("gbk", "温度"),
    ("shift_jis", "タンク温度"),
    ("cp949", "온도"),
    ("big5", "溫度"),
    ("cp1251", "Печь"),
]


def config(comment="", topic="q", unit=""):
    return CONFIG.format(comment=comment, topic=topic, unit=unit)


@pytest.fixture
def load(tmp_path):
    """Gives the topic, the unit and the warnings."""

    def read(saved):
        (tmp_path / "plant.toml").write_bytes(saved)
        warnings = []
        loop = load_config(tmp_path / "plant.toml", warn=warnings.append).loops["p"]
        return loop.topics.query, loop.variables["T"].unit, " ".join(warnings)

    return read


@pytest.mark.parametrize(
    "text", ["°C", "m³/h", "µS", "größe", "GRÖßE", "pressão/ações", "„Öl“", "«été»", "‰", "€"]
)
def test_windows_1252_is_read_and_named(load, text):
    topic, unit, warning = load(config("ÄÖÜ §§ ———", text, text).encode("cp1252"))
    assert (topic, unit) == (text, text)
    topic, unit, warning = load(config("", text, text).encode("cp1252"))
    assert "line 3 is not UTF-8, so the encoding Windows-1252 was assumed" in warning


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unicode_needs_no_warning(load, encoding):
    assert load(config("温度", "温度", "°C").encode(encoding)) == ("温度", "°C", "")


@pytest.mark.parametrize("stray", [b"\xb0", b"\x81", b"\xe2\x80"])
@pytest.mark.parametrize("mark", [b"", codecs.BOM_UTF8])
def test_a_stray_byte_in_utf_8_spoils_nothing_else(load, stray, mark):
    topic, unit, warning = load(mark + config("@", "küche/温度", "°C").encode().replace(b"@", stray))
    assert (topic, unit, "line 1 " in warning) == ("küche/温度", "°C", True)


@pytest.mark.parametrize(("encoding", "word"), OTHER_SCRIPTS)
def test_a_topic_in_another_code_page_is_refused_but_a_comment_only_gets_a_warning(load, encoding, word):
    with pytest.raises(UsageError, match=r"topics\.query: .*line 3 is neither UTF-8 nor Windows-1252"):
        load(config(topic=f"line1/{word}").encode(encoding))
    assert "line 1 is neither" in load(config(comment=word).encode(encoding))[2]


@pytest.mark.parametrize("encoding", ["gbk", "shift_jis", "cp949"])
@pytest.mark.parametrize("unit", ["°C", "℃"])
def test_a_unit_in_another_code_page_is_not_misread(load, encoding, unit):
    _, shown, warning = load(config(unit=unit).encode(encoding))
    assert shown == "\ufffd" + unit[1:] and "line 4 is neither" in warning


def test_a_syntax_error_in_such_a_file_names_the_encoding_too(load):
    with pytest.raises(UsageError, match="Shift-JIS"):
        load(config(unit="表").encode("shift_jis"))  # its second byte is a backslash


def test_a_config_pasted_with_its_code_fence_gets_advice(load):
    with pytest.raises(UsageError, match="remove the lines of ```"):
        load(f"```toml\n{config()}```".encode())


def test_check_prints_the_warning(tmp_path):
    (tmp_path / "a.toml").write_bytes(config(unit="°C").encode("cp1252"))
    result = run("rto", "check", "a.toml", cwd=tmp_path)
    assert result.returncode == 0 and "Windows-1252 was assumed" in result.stdout + result.stderr


def test_a_windows_path_in_double_quotes_gets_advice():
    with pytest.raises(UsageError, match="single quotes"):
        BrokerConfig(url="mqtts://localhost", ca_file="C:\new\tls.pem").resolve()


@given(st.binary())
def test_any_bytes_give_text_and_only_valid_unicode_gives_it_silently(saved):
    _, assumed = decode_checked(b"##" + saved)
    valid = False
    with contextlib.suppress(UnicodeDecodeError):
        valid = saved.decode() is not None
    assert (assumed is None) == valid
