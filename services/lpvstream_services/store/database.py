"""The SQLite file: its format, its lock and its checksums."""

import contextlib
import sqlite3
import stat
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgpack

from lpvstream import LpvstreamError

FILE_NAME = "lpvstream.db"
FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"LPVs")
# On macOS a plain fsync leaves the data in the drive's cache.
_DURABLE = "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; "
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
    undecodable = isinstance(error, UnicodeDecodeError) or "Could not decode" in str(error)
    return isinstance(error, DamagedStoreError) or undecodable or code in damage


def write_failure(error: sqlite3.Error) -> str:
    """Why the disk does not take a commit, in plain words."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM, sqlite3.SQLITE_CANTOPEN):
        return "state_dir or a file in it is read-only for this user"
    if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        return "another program holds a lock on it"
    return "the disk is full or failing"


def lock(folder: Path) -> sqlite3.Connection:
    """Hold `folder` until the connection closes. The system frees the lock if the process dies."""
    make_private(folder / "lock", create=True)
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


def is_in_use(folder: Path) -> bool:
    """Whether a service holds `folder`."""
    try:
        if (folder / "lock").exists():
            lock(folder).close()
    except LpvstreamError:
        return True
    except sqlite3.Error as error:
        raise LpvstreamError(f"cannot use {folder}: {error}. Run this as the service's user.") from None
    return False


def read_only_uri(path: Path) -> str:
    return f"{path.absolute().as_uri()}?mode=ro"


def open_for_reading(path: Path) -> sqlite3.Connection:
    """A connection that changes nothing, and may be used while a service runs."""
    connection = sqlite3.connect(read_only_uri(path), uri=True, check_same_thread=False)
    try:
        _check_format(connection, path)
    except BaseException:
        connection.close()
        raise
    return connection


def open_for_writing(path: Path) -> sqlite3.Connection:
    if not path.exists():
        with drafted(path):
            pass
    connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    try:
        # Debian's SQLite would write every freed page once more, with zeros.
        connection.executescript(
            f"{_DURABLE} PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 16777216; "
            "PRAGMA secure_delete = OFF"
        )
    except BaseException:
        connection.close()
        raise
    return connection


def progress(connection: sqlite3.Connection) -> tuple[int, int]:
    """The highest entry number that the store has seen, and its count of transactions."""
    row = connection.execute("SELECT value FROM settings WHERE name = 'progress'").fetchone()
    entry, transactions = unpack(row[0]) if row else (0, 0)
    (newest,) = connection.execute(
        "SELECT max(n) FROM (SELECT last_number AS n FROM journal UNION ALL SELECT position FROM plants)"
    ).fetchone()
    return max(entry, newest or 0), transactions


def files(path: Path) -> list[Path]:
    """SQLite's companions, and then the file itself."""
    return [path.with_name(path.name + ending) for ending in ("-wal", "-shm", "-journal", "")]


def make_private(file: Path, create: bool = False) -> None:
    """For its owner alone, unless someone has chosen to share it with a group and no further."""
    if not file.exists():
        if create:
            file.touch(0o600)
    elif file.stat().st_mode & stat.S_IROTH:
        with contextlib.suppress(OSError):  # another user's, or on a volume without modes
            file.chmod(0o600)


@contextlib.contextmanager
def drafted(path: Path) -> Iterator[sqlite3.Connection]:
    """A new store that appears whole or not at all, so that an empty or half-written one means damage."""
    draft = path.with_suffix(".new")
    for leftover in (*files(draft), *files(path)):
        leftover.unlink(missing_ok=True)
    make_private(draft, create=True)  # its companions take its mode
    with contextlib.closing(sqlite3.connect(draft)) as connection:
        connection.executescript(_DURABLE + _SCHEMA)
        with connection:
            yield connection
        connection.execute("PRAGMA journal_mode = WAL").fetchall()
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
