"""Where the broker is, and how to prove who we are."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn
from urllib.parse import SplitResult, unquote, urlsplit

from rto_service.config.encoding import decode_text
from rto_service.config.section import Section
from rto_service.errors import UsageError

DEFAULT_URL = "mqtt://127.0.0.1:1883"
DEFAULT_CLIENT_ID = "rto"
MAX_CLIENT_ID = 100  # characters
DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


@dataclass(frozen=True)
class Broker:
    """All that a connection needs. It prints as its URL, without secrets."""

    scheme: str
    host: str
    port: int
    path: str = ""
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    client_id: str = DEFAULT_CLIENT_ID  # how each connection's id starts

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}{self.path.partition('?')[0]}"


class BrokerConfig(Section):
    url: str | None = None
    username: str | None = None
    password_env: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    client_id: str | None = None

    def resolve(self, url: str | None = None, folder: Path = Path()) -> Broker:
        """Reads the secrets and certificates. `url` beats this table, which beats the RTO_* variables."""
        parts = split_url(url or self.url or os.environ.get("RTO_BROKER") or DEFAULT_URL)
        username = unquote(parts.username or "") or self.username or os.environ.get("RTO_USERNAME") or None
        password = unquote(parts.password or "") or self._password(folder)
        if password and not username:
            raise UsageError("broker.username: a password needs a user name (or set RTO_USERNAME)")
        secure = parts.scheme in ("mqtts", "wss")
        if not secure and not url and (self.ca_file or self.cert_file):
            raise UsageError("broker.url: certificates are set, but only mqtts:// and wss:// use them")
        path = parts.path + (f"?{parts.query}" if parts.query else "")
        return Broker(
            scheme=parts.scheme,
            host=parts.hostname or "",
            port=parts.port or DEFAULT_PORTS[parts.scheme],
            path=path if parts.scheme.startswith("ws") else "",
            username=username,
            password=password,
            tls=self._tls(folder) if secure else None,
            client_id=self._client_id(),
        )

    def _client_id(self) -> str:
        where = "RTO_CLIENT_ID" if self.client_id is None else "broker.client_id"
        text = os.environ.get(where) or DEFAULT_CLIENT_ID if self.client_id is None else self.client_id
        if not (text.strip() and text.isprintable() and len(text) <= MAX_CLIENT_ID):
            raise UsageError(f"{where}: write 1 to {MAX_CLIENT_ID} printable characters, like line1-rto")
        return text

    def _password(self, folder: Path) -> str | None:
        if self.password_env:
            if not os.environ.get(self.password_env):
                # The name is not repeated, since people paste the password itself here.
                raise UsageError("broker.password_env: the environment variable that it names is not set")
            return os.environ[self.password_env]
        if path := self._file("password_file", folder):
            return decode_text(path.read_bytes()).rstrip("\n")
        return os.environ.get("RTO_PASSWORD") or None

    def _file(self, key: str, folder: Path) -> Path | None:
        if typed := getattr(self, key):
            where, path = f"broker.{key}", folder / os.path.expanduser(typed)  # noqa: PTH111
        elif typed := os.environ.get(f"RTO_{key.upper()}"):
            where, path = f"RTO_{key.upper()}", Path(typed)
        else:
            return None
        if not _is_readable(path):
            hint = f"{typed!r}; put a path with backslashes in single quotes"
            raise UsageError(f"{where}: cannot read {path if typed.isprintable() else hint}")
        return Path(path)

    def _tls(self, folder: Path) -> ssl.SSLContext:
        ca, cert, key = (self._file(name, folder) for name in ("ca_file", "cert_file", "key_file"))
        try:
            context = ssl.create_default_context(cafile=ca)
        except ssl.SSLError:
            raise UsageError(f"broker.ca_file: {ca} holds no PEM certificate") from None
        # Python 3.13 changed both defaults. Strict checks refuse a CA without a key usage, and most private
        # CAs for MQTT have none. With a partial chain, ca_file may hold an intermediate CA.
        context.verify_flags = (
            context.verify_flags & ~ssl.VERIFY_X509_STRICT
        ) | ssl.VERIFY_X509_PARTIAL_CHAIN
        if key and not cert:
            raise UsageError("broker.cert_file: a key_file needs its certificate")
        if cert:
            try:
                context.load_cert_chain(cert, key, password=_refuse_encrypted_key)
            except ssl.SSLError:
                raise UsageError(
                    f"broker.cert_file: {cert} and its key are not a matching PEM pair"
                ) from None
        return context


def _is_readable(path: Path) -> bool:
    """Opens the file, since `os.access` does not see Windows' permissions."""
    try:
        if is_file := path.is_file():
            path.open("rb").close()
    except OSError:
        return False
    return is_file


def _refuse_encrypted_key() -> NoReturn:
    raise UsageError("broker.key_file: the key is encrypted; give one without a passphrase")


def split_url(url: str) -> SplitResult:
    # No message repeats the URL, which may hold a password.
    advice = "write it like mqtt://host:1883 (also mqtts://, ws://, wss://)"
    try:
        parts = urlsplit(url.strip())
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise UsageError(f"the broker URL has a bad host or port; {advice}") from None
    if parts.scheme not in DEFAULT_PORTS:
        raise UsageError(f"the broker URL has no known scheme; {advice}")
    if not parts.hostname or port == 0 or "@" in parts.path + parts.query + parts.fragment:
        raise UsageError(f"the broker URL has a bad host or port; {advice}")
    return parts


def find_broker(url: str | None) -> Broker:
    """The broker of a command that has no config file: its --broker flag and the RTO_* variables."""
    return BrokerConfig().resolve(url)
