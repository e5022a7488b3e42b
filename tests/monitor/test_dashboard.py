import asyncio
import contextlib
import http.client
import json
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

from rto_service.config.broker import Broker
from rto_service.errors import UsageError
from rto_service.monitor.dashboard import find_token, serve_dashboard
from tests.monitor.messages import tracking_board
from tests.ports import free_port

TOKEN = "a-token-for-the-tests"
JSON = {"content-type": "application/json"}
PAUSE = '{"id": "1", "action": "pause"}'
COMMAND = "/api/command?loop=r1"


@contextlib.asynccontextmanager
async def dashboard(port=None, **options):
    """Gives `ask(path, body, headers)`, which posts if there is a body."""
    broker = Broker("mqtt", "127.0.0.1", port or free_port(), username="u", password="hush-hush")
    async with serve_dashboard(tracking_board("r1", "r2"), broker, **options) as url:

        def ask(path, body=None, headers=JSON):
            with contextlib.closing(http.client.HTTPConnection(urlsplit(url).netloc)) as connection:
                connection.request("POST" if body else "GET", path, body, headers)
                answer = connection.getresponse()
                return SimpleNamespace(
                    status=answer.status, headers=answer.headers, text=answer.read().decode()
                )

        yield lambda *arguments, **named: asyncio.to_thread(ask, *arguments, **named)


async def test_only_a_well_formed_command_from_our_own_page_reaches_the_loop(mosquitto, listen):
    probe = listen(mosquitto)

    def refuse(seen):
        if seen.topic == "rto/r1/command":
            probe.publish(
                "rto/r1/response", {"id": json.loads(seen.payload)["id"], "ok": False, "error": "no"}
            )

    probe.on_message = refuse
    wrong = [
        (403, COMMAND, PAUSE, JSON | {"origin": "https://other.example"}),
        (403, COMMAND, PAUSE, JSON | {"origin": "http://127.0.0.1:1", "sec-fetch-site": "same-site"}),
        (403, COMMAND, PAUSE, JSON | {"origin": "null"}),
        (403, COMMAND, PAUSE, JSON | {"origin": "http://other.example", "host": "other.example"}),
        (415, COMMAND, PAUSE, {"content-type": "text/plain"}),
        (405, COMMAND, None, JSON),
        (404, "/api/command?loop=%23", PAUSE, JSON),
        (400, COMMAND, '{"id": "1", "action": "explode"}', JSON),
        (400, COMMAND, PAUSE + " " * 20_000, JSON),
    ]
    async with dashboard(mosquitto.port) as ask:
        for status, *request in wrong:
            assert (await ask(*request)).status == status, request
        answer = json.loads((await ask(COMMAND, PAUSE)).text)
    assert (answer["ok"], answer["error"]) == (False, "no")
    assert [command["action"] for command in probe.messages("rto/r1/command")] == ["pause"]


async def test_without_a_token_it_answers_only_to_loopback_names():
    async with dashboard() as ask:
        for host in ("localhost:9", "127.0.0.1", "[::1]:8050"):
            assert (await ask("/api/state", headers={"host": host})).status == 200
        for host in ("other.example", "127.0.0.1.other.example", "localhost.other.example:80", "["):
            assert (await ask("/api/state", headers={"host": host})).status == 403


async def test_with_a_token_no_data_leaves_without_it_and_read_only_refuses_commands():
    right = JSON | {"authorization": f"Bearer {TOKEN}", "host": "plant-pc:8050"}
    async with dashboard(token=TOKEN, read_only=True) as ask:
        for request in (["/api/state"], ["/api/plots?loop=r1"], [COMMAND, PAUSE]):
            assert (await ask(*request)).status == 401
            assert (await ask(*request, headers=JSON | {"authorization": "Bearer é"})).status == 401
        assert len(json.loads((await ask("/api/state", headers=right)).text)["loops"]) == 2
        assert "read-only" in (await ask(COMMAND, PAUSE, right)).text


async def test_off_loopback_it_does_not_start_without_a_token():
    with pytest.raises(UsageError, match="needs a token: set RTO_DASHBOARD_TOKEN"):
        async with dashboard(host="0.0.0.0"):
            pass


def test_the_token_comes_from_a_file_or_the_environment_and_a_weak_one_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("RTO_DASHBOARD_TOKEN", TOKEN)
    assert find_token(None) == TOKEN
    file = tmp_path / "token"
    with pytest.raises(UsageError, match="cannot read"):
        find_token(file)
    file.write_text(f"{TOKEN}-2\r\n", encoding="utf-16")
    assert find_token(file) == f"{TOKEN}-2"
    for weak in ("", "1234"):
        file.write_text(weak)
        with pytest.raises(UsageError, match="16 or more"):
            find_token(file)


async def test_it_serves_only_its_own_files_and_forbids_framing_and_outside_scripts():
    async with dashboard() as ask:
        headers = (await ask("/")).headers
        assert "frame-ancestors 'none'" in headers["content-security-policy"]
        assert "script-src 'self';" in headers["content-security-policy"]
        assert (await ask("/", headers={"if-none-match": headers["etag"]})).status == 304
        for path in ("/dashboard.py", "/..%2fdashboard.py", "/missing.js"):
            assert (await ask(path)).status == 404


async def test_a_command_without_a_broker_says_so_and_shows_no_password():
    async with dashboard() as ask:
        answer = await ask(COMMAND, PAUSE)
    assert answer.status == 504
    assert "no broker at" in answer.text and "hush" not in answer.text
