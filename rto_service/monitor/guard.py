"""Who may use the dashboard."""

import hmac
import ipaddress
import os
from pathlib import Path
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rto_service.config.section import decode_text
from rto_service.errors import UsageError

TOKEN_VARIABLE = "RTO_DASHBOARD_TOKEN"
SHORTEST_TOKEN = 16
MAKE_ONE = 'make one with: python -c "import secrets; print(secrets.token_urlsafe())"'
HEADERS = {
    # Plotly writes its own styles.
    "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "connect-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
}


def is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def find_token(file: Path | None) -> str | None:
    if file is None:
        where, token = TOKEN_VARIABLE, os.environ.get(TOKEN_VARIABLE, "").strip()
        if not token:
            return None
    else:
        try:
            where, token = str(file), decode_text(file.read_bytes()).strip()
        except OSError as error:
            raise UsageError(f"--token-file: cannot read {file}: {error.strerror}") from None
    if len(token) < SHORTEST_TOKEN or not (token.isascii() and token.isprintable()):
        raise UsageError(f"{where}: a token needs {SHORTEST_TOKEN} or more ASCII characters; {MAKE_ONE}")
    return token


def refuse_open_door(host: str, token: str | None) -> None:
    if token is None and not is_loopback(host):
        raise UsageError(
            f"--host {host} lets other machines in, so it needs a token: "
            f"set {TOKEN_VARIABLE} or give --token-file; {MAKE_ONE}"
        )


class Guard:
    """The token travels in a header, never a cookie, so a browser does not lend it to another site."""

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app = app
        self._token = token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        app = self._app
        if scope["type"] == "http" and (refusal := self._refusal(scope["path"], Headers(scope=scope))):
            app = JSONResponse({"ok": False, "error": refusal[1]}, refusal[0])
        await app(scope, receive, send_with_headers)

    def _refusal(self, path: str, headers: Headers) -> tuple[int, str] | None:
        host = headers.get("host", "")
        if self._token is None and not is_loopback(_host_name(host)):
            # Another site can point its own name at 127.0.0.1.
            return 403, "without a token, this dashboard answers only to localhost"
        if not path.startswith("/api/"):
            return None
        # A proxy may rewrite Host, so the browser's own word counts too. No page can forge either.
        origin = headers.get("origin")
        if origin and origin.partition("://")[2] != host and headers.get("sec-fetch-site") != "same-origin":
            return 403, "another site's page may not use this dashboard"
        shown = headers.get("authorization", "").encode("latin-1")
        if self._token and not hmac.compare_digest(shown, f"Bearer {self._token}".encode()):
            return 401, "this dashboard needs its token"
        return None


def _host_name(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
