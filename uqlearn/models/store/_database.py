"""The SQLite file behind a store: its format, and opening it without harming a file that is not ours."""

import os
import re
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TypeVar

from uqlearn.exceptions import StoreError

T = TypeVar("T")

APPLICATION_ID = int.from_bytes(b"UQLn")
# Raised only by a change that older versions would misread. Statements name their columns, so that a later
# version can add a table or an optional column without it.
FORMAT_VERSION = 1
_SCHEMA = (
    """CREATE TABLE models (
        id INTEGER PRIMARY KEY,
        name TEXT NOT NULL,
        version TEXT NOT NULL,
        definition TEXT NOT NULL,
        inputs TEXT NOT NULL,
        source TEXT NOT NULL,
        settings TEXT NOT NULL,
        UNIQUE (name, version, definition, inputs, source, settings)
    )""",
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY,
        model INTEGER NOT NULL REFERENCES models,
        key INTEGER NOT NULL,
        point BLOB NOT NULL,
        outputs BLOB NOT NULL,
        error TEXT,
        checksum INTEGER NOT NULL,
        saved_at INTEGER NOT NULL
    )""",
    "CREATE INDEX runs_by_key ON runs (model, key)",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)
# Seconds to wait for another study's lock, in short spells, because Ctrl-C is not heard during one.
_PATIENCE, _SPELL = 120, 0.25
# Holds the index of five million runs, so that a large batch writes each page once.
_CACHE_KIB = 100_000


def patiently(action: Callable[[], T]) -> T:
    """Repeat an action for as long as another connection holds the lock."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            return action()
        except sqlite3.OperationalError as error:
            if _code(error) != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.005)


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def is_read_only(error: Exception) -> bool:
    return _code(error) == sqlite3.SQLITE_READONLY


def refusal(path: Path, reason: str) -> StoreError:
    return StoreError(f"The store {path} {reason}. It was left untouched.")


def damage(path: Path, detail: object) -> StoreError:
    return refusal(path, f"is damaged ({detail}): restore a copy, or give store= another file")


@contextmanager
def translated_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        if _code(error) == sqlite3.SQLITE_NOTADB:
            raise refusal(path, "is not a uqlearn store, or is damaged: give store= another file") from error
        # The general code also stands for a path that SQLite cannot take, which is no damage.
        lacks_part = _code(error) == sqlite3.SQLITE_ERROR and "uri" not in str(error).split()
        if _code(error) == sqlite3.SQLITE_CORRUPT or lacks_part:
            raise damage(path, error) from error
        raise StoreError(
            f"The store {path} cannot be used: {error}. Check the free space and the permissions there, "
            "then start the study again."
        ) from error


def _has_log(path: Path) -> bool:
    return Path(f"{path}-wal").exists()


def _is_archived(path: Path) -> bool:
    """Whether a file can only be read, and no study has it open."""
    # A missing file is not writable either, and another study may create it at any moment. So this is first.
    if not path.exists():
        return False
    return not (os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)) and not _has_log(path)


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    if _is_archived(path):
        # Otherwise SQLite makes a log even to read: it fails, or leaves one that blocks the file's owner.
        mode = "ro&immutable=1"
    # SQLite takes no host in a URI, so that of a Windows share goes into the path.
    uri = re.sub("^file://(?!/)", "file:////", path.as_uri())
    return sqlite3.connect(
        f"{uri}?mode={mode}",
        uri=True,
        timeout=_SPELL,
        isolation_level=None,
        check_same_thread=False,
    )


def _is_blank(connection: sqlite3.Connection, path: Path) -> bool:
    """Whether the file has yet to be given its tables. One that is not ours to use is refused."""
    application, version, n_tables = connection.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    # SQLite takes any file of one byte for an empty database.
    if (application, version, n_tables) == (0, 0, 0) and path.stat().st_size != 1:
        return True
    if application != APPLICATION_ID:
        raise refusal(path, "is not a uqlearn store: give store= another file")
    if version > FORMAT_VERSION:
        reason = (
            f"has the newer format {version}, and this uqlearn reads up to {FORMAT_VERSION}: upgrade uqlearn"
        )
        raise refusal(path, reason)
    return False


def inspect_file(path: Path) -> None:
    """Read a whole file, if there is one, and refuse it unless it is a sound store."""
    if not path.exists():
        return
    # A writing connection would fold a leftover log into the file; a read-only one leaves a new log behind.
    mode = "ro" if _has_log(path) else "rw"
    with translated_errors(path), closing(_connect(path, mode)) as connection:
        if patiently(lambda: _is_blank(connection, path)):
            return
        (verdict,) = patiently(lambda: connection.execute("PRAGMA quick_check(1)").fetchone())
        if verdict != "ok":
            raise damage(path, verdict.splitlines()[-1])
        patiently(lambda: connection.execute("SELECT 1 FROM runs, models LIMIT 0"))


def open_file(path: Path) -> sqlite3.Connection:
    """Connect to a store, creating it if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    connection = _connect(path, "rwc")
    try:
        patiently(lambda: _prepare(connection, path))
    except BaseException:
        connection.close()
        raise
    return connection


def _prepare(connection: sqlite3.Connection, path: Path) -> None:
    if _is_blank(connection, path):
        # With a write-ahead log, a commit survives a kill without waiting for the disk.
        connection.execute("PRAGMA journal_mode = WAL").fetchall()
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            if _is_blank(connection, path):
                for statement in _SCHEMA:
                    connection.execute(statement)
    connection.execute("PRAGMA synchronous = NORMAL")
    connection.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
