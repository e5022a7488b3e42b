"""The file format, and how a file is opened without harming it."""

import sqlite3
from pathlib import Path
from urllib.parse import quote, unquote

from rto_service.errors import RunError

APPLICATION_ID = 0x52544F31  # "RTO1"
VERSION = 1
SUFFIX = ".sqlite"

SCHEMA = f"""
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE moves (
    seq INTEGER PRIMARY KEY, id TEXT NOT NULL, time REAL NOT NULL, purpose TEXT NOT NULL, x TEXT NOT NULL,
    ended REAL, clock REAL, evaluation INTEGER, value REAL, outputs TEXT, applied TEXT, cause TEXT, error TEXT
);
CREATE TABLE estimates (
    seq INTEGER PRIMARY KEY, time REAL NOT NULL, evaluations INTEGER NOT NULL,
    x TEXT NOT NULL, value REAL NOT NULL, feasible INTEGER NOT NULL
);
CREATE TABLE events (seq INTEGER PRIMARY KEY, time REAL NOT NULL, kind TEXT NOT NULL, detail TEXT NOT NULL);
CREATE TABLE checkpoint (seq INTEGER PRIMARY KEY CHECK (seq = 1), time REAL NOT NULL, data TEXT NOT NULL);
COMMIT;
"""


class HistoryError(RunError):
    """The history cannot be read or written."""


def path_of(data: Path, loop: str) -> Path:
    safe = "".join(letter if letter.isalnum() else quote(letter, safe="") for letter in loop)
    return data / f"{safe}{SUFFIX}"


def loops_in(data: Path) -> list[str]:
    return sorted(unquote(path.stem) for path in data.glob(f"*{SUFFIX}"))


def open_read_only(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True, isolation_level=None)


def has_history(database: sqlite3.Connection, path: Path) -> bool:
    """False for a file with nothing in it yet. Raises if the file is not ours to read."""
    (application,) = database.execute("PRAGMA application_id").fetchone()
    (version,) = database.execute("PRAGMA user_version").fetchone()
    (tables,) = database.execute("SELECT count(*) FROM sqlite_master").fetchone()
    if not (application or version or tables):
        return False
    if application != APPLICATION_ID:
        raise HistoryError(f"{path} is not an rto-service history; move it away, or choose another --data")
    if version > VERSION:
        raise HistoryError(
            f"{path} was written by a newer rto-service (format {version}; this one reads {VERSION}); "
            "upgrade, or choose another --data"
        )
    return True


def damaged(path: Path, why: object) -> HistoryError:
    return HistoryError(
        f"{path} is damaged ({why}); it was left as it is: restore a copy, or move it away to start afresh"
    )


def explain(error: sqlite3.Error | OSError, path: Path) -> HistoryError:
    name = getattr(error, "sqlite_errorname", "")
    if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")) or name == "SQLITE_ERROR":
        return damaged(path, error)
    if name.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
        return HistoryError(f"cannot write the history {path} ({error}); is the disk full?")
    return HistoryError(f"cannot use the history {path}: {getattr(error, 'strerror', None) or error}")
