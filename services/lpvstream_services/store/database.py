"""The SQLite file: its format, its lock, and what happens when it is damaged."""

import itertools
import sqlite3
import time
import zlib
from pathlib import Path
from typing import Any

import msgpack

from lpvstream import LpvstreamError

FILE_NAME = "lpvstream.db"
FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"LPVs")
_SCHEMA = f"""
    BEGIN;
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT};
    CREATE TABLE settings (name TEXT PRIMARY KEY, value BLOB NOT NULL);
    CREATE TABLE journal (last_number INTEGER PRIMARY KEY, entries BLOB NOT NULL);
    CREATE TABLE plants (plant TEXT PRIMARY KEY, position INTEGER NOT NULL);
    CREATE TABLE parts (plant TEXT, name TEXT, value BLOB NOT NULL, PRIMARY KEY (plant, name));
    CREATE TABLE samples (plant TEXT, last_row INTEGER, block BLOB NOT NULL, PRIMARY KEY (plant, last_row));
    CREATE TABLE history (
        plant TEXT, kind TEXT, number INTEGER, recorded REAL NOT NULL, payload BLOB NOT NULL,
        PRIMARY KEY (plant, kind, number)
    );
    COMMIT;
"""


class DamagedStoreError(LpvstreamError):
    """The file is not what this program wrote."""


def pack(value: Any) -> bytes:
    """msgpack behind a CRC-32, since SQLite checks its own structure but not what it holds."""
    body: bytes = msgpack.packb(value)
    return zlib.crc32(body).to_bytes(4) + body


def unpack(blob: object) -> Any:
    return msgpack.unpackb(verified(blob), strict_map_key=False)


def verified(blob: object) -> memoryview:
    if not isinstance(blob, bytes) or blob[:4] != zlib.crc32(body := memoryview(blob)[4:]).to_bytes(4):
        raise DamagedStoreError("a record does not match its checksum")
    return body


def is_damage(error: Exception) -> bool:
    """Whether the file is at fault, as opposed to a full disk or a missing permission."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    # SQLITE_ERROR from our fixed statements means that a table or a column is gone.
    damage = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
    return isinstance(error, DamagedStoreError | UnicodeDecodeError) or code in damage


def lock(folder: Path) -> sqlite3.Connection:
    """Hold `folder` until the connection closes. The system frees the lock if the process dies."""
    connection = sqlite3.connect(folder / "lock", timeout=1, isolation_level=None, check_same_thread=False)
    try:
        connection.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        connection.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise LpvstreamError(
                f"{folder} is locked: another lpvstream service is using it. "
                "Stop that one, or give this one its own state_dir."
            ) from None
        raise
    return connection


def open_for_reading(path: Path) -> sqlite3.Connection:
    """A connection that changes nothing, and may be used while a service runs."""
    connection = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, check_same_thread=False)
    try:
        _check_format(connection, path)
    except BaseException:
        connection.close()
        raise
    return connection


def open_for_writing(path: Path) -> sqlite3.Connection:
    if not path.exists():
        _create(path)
    connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    try:
        # Debian's SQLite would write every freed page once more, with zeros.
        connection.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 16777216; "
            "PRAGMA secure_delete = OFF"
        )
    except BaseException:
        connection.close()
        raise
    return connection


def check(path: Path) -> None:
    """Read all of the file, and raise if any of it is damaged."""
    connection = open_for_reading(path)
    try:
        (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise DamagedStoreError(" ".join(verdict.split()))
        connection.execute("SELECT count(position) FROM plants")
        blobs = connection.execute(
            "SELECT value FROM settings UNION ALL SELECT entries FROM journal UNION ALL "
            "SELECT value FROM parts UNION ALL SELECT block FROM samples UNION ALL "
            "SELECT payload FROM history"
        )
        for (blob,) in blobs:
            verified(blob)
    finally:
        connection.close()


def set_aside(path: Path) -> Path:
    """Move the file and SQLite's companions into a new folder beside it, and return that folder."""
    stamp = time.strftime("%Y%m%d-%H%M%S", time.gmtime())
    folders = (path.with_name(f"damaged-{stamp}-{n}") for n in itertools.count(1))
    folder = next(folder for folder in folders if not folder.exists())
    folder.mkdir()
    for file in _files(path):
        if file.exists():
            file.rename(folder / file.name)
    return folder


def _files(path: Path) -> list[Path]:
    return [path.with_name(path.name + ending) for ending in ("-wal", "-shm", "-journal", "")]


def _create(path: Path) -> None:
    """Appear whole or not at all, so that an empty or half-written store always means damage."""
    draft = path.with_suffix(".new")
    for leftover in (*_files(draft), *_files(path)):
        leftover.unlink(missing_ok=True)
    connection = sqlite3.connect(draft, isolation_level=None)
    try:
        connection.executescript(_SCHEMA + "PRAGMA journal_mode = WAL")
    finally:
        connection.close()
    draft.rename(path)


def _check_format(connection: sqlite3.Connection, path: Path) -> None:
    (application,) = connection.execute("PRAGMA application_id").fetchone()
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if application != _APPLICATION_ID:
        raise DamagedStoreError("it is not an lpvstream store")
    if version != FORMAT:
        raise LpvstreamError(
            f"{path} has format {version}, but this release reads format {FORMAT}. It was left as it is. "
            "Upgrade lpvstream, or choose another state_dir."
        )
