"""Finding damage in the store, and going on with all that it has spared."""

import contextlib
import itertools
import logging
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lpvstream_services.store import database
from lpvstream_services.store.database import DamagedStoreError

_log = logging.getLogger(__name__)

_TABLES = {
    "settings": "value",
    "journal": "entries",
    "parts": "value",
    "samples": "block",
    "history": "payload",
}
_MOST_NAMED = 5


def mend(path: Path, committed: tuple[int, int]) -> str | None:
    """Replace a damaged store by its sound records. Returns a sentence if more than history is lost.

    committed: how far the store is known to have come, as `database.progress` gives it.
    """
    salvaged, loss = path.with_suffix(".salvaged"), None
    if not salvaged.exists():  # or a stop came before it was in place
        cause = _damage(path, committed) if path.exists() else None
        if cause is None:
            return None
        _log.error("The store %s is damaged: %s.", path, cause)
        loss = _copy_sound_records(path, salvaged, committed)
    folder = _set_aside(path)
    salvaged.rename(path)
    verdict = f"The damaged store was set aside in {folder}. {loss or 'Every plant goes on where it was.'}"
    _log.error("%s", verdict)
    return loss and verdict


def _damage(path: Path, committed: tuple[int, int]) -> str | None:
    """Read all of the file."""
    try:
        with contextlib.closing(database.open_for_reading(path)) as store:
            (verdict,) = store.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                return " ".join(verdict.split())
            for table, column in _TABLES.items():
                for (blob,) in store.execute(f"SELECT {column} FROM {table}"):
                    database.verified(blob)
            return "its newest writes are missing" if _is_behind(store, committed) else None
    except (sqlite3.Error, ValueError) as error:
        if not database.is_damage(error):
            raise
        return str(error)


def _is_behind(store: sqlite3.Connection, committed: tuple[int, int]) -> bool:
    """SQLite takes a damaged WAL for one that ends there, and says nothing."""
    return any(found < known for found, known in zip(database.progress(store), committed, strict=True))


def _copy_sound_records(path: Path, target: Path, committed: tuple[int, int]) -> str | None:
    with (
        database.drafted(target) as new,
        contextlib.closing(sqlite3.connect(database.read_only_uri(path), uri=True)) as old,
    ):
        copier = _Copier(old, new)
        copier.rows("PRAGMA writable_schema = ON")  # or a file that is cut short cannot be read at all
        for table, key in (("settings", ["name"]), ("history", ["plant", "kind", "number"])):
            copier.table(table, key)
        journal_is_whole = copier.table("journal", ["last_number"])
        plants, listed = copier.rows("SELECT plant, position FROM plants")
        hurt = [plant for plant, position in plants if not copier.checkpoint(plant, position)]
        if not listed:
            return "Any plant that could not be read from it starts afresh."
        losses = []
        if hurt:
            names = ", ".join(map(str, hurt[:_MOST_NAMED])) + " and others" * (len(hurt) > _MOST_NAMED)
            losses.append(f"Samples or the state of {names} are lost.")
        if not journal_is_whole or _is_behind(new, committed):
            losses.append("The newest samples and models, though acknowledged, may be lost.")
        return " ".join(losses) or None


class _Copier:
    def __init__(self, old: sqlite3.Connection, new: sqlite3.Connection) -> None:
        self._old, self._new = old, new

    def rows(self, query: str, *arguments: Any) -> tuple[list[Any], bool]:
        """The rows before the first damage, and whether there was none."""
        rows: list[Any] = []
        with _stopping_at_damage():
            for row in self._old.execute(query, arguments):
                rows.append(row)
            return rows, True
        return rows, False

    def table(self, table: str, key: list[str]) -> bool:
        """Copy each record by its key, so that a bad page costs only its own. False if any is lost."""
        keys, whole = self.rows(f"SELECT {', '.join(key)} FROM {table}")
        query = f"SELECT * FROM {table} WHERE {' AND '.join(f'{column} = ?' for column in key)}"
        for values in keys:
            rows, _ = self.rows(query, *values)
            whole &= bool(rows) and self._insert(table, (*values, *rows[0][len(key) :]))
        return whole

    def checkpoint(self, plant: str, position: int) -> bool:
        """A state is of use only whole, and samples only back to the newest block that is lost."""
        parts, whole = self.rows("SELECT plant, name, value FROM parts WHERE plant = ?", plant)
        if not (whole and type(position) is int and all(self._insert("parts", part) for part in parts)):
            self._new.execute("DELETE FROM parts WHERE plant = ?", (plant,))
            return False
        self._new.execute("REPLACE INTO plants VALUES (?, ?)", (plant, position))
        blocks, whole = self.rows("SELECT * FROM samples WHERE plant = ? ORDER BY last_row DESC", plant)
        return all(self._insert("samples", block) for block in blocks) and whole

    def _insert(self, table: str, row: tuple[Any, ...]) -> bool:
        with contextlib.suppress(DamagedStoreError, sqlite3.IntegrityError):
            database.verified(row[-1])
            self._new.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)
            return True
        return False


@contextlib.contextmanager
def _stopping_at_damage() -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, ValueError) as error:
        if not database.is_damage(error):
            raise


def _set_aside(path: Path) -> Path:
    """Move the file and SQLite's companions into a new folder beside it, and return that folder."""
    stamp = time.strftime("%Y%m%d-%H%M%S", time.gmtime())
    folders = (path.with_name(f"damaged-{stamp}-{n}") for n in itertools.count(1))
    folder = next(folder for folder in folders if not folder.exists())
    folder.mkdir(0o700)
    for file in database.files(path):
        if file.exists():
            file.rename(folder / file.name)
    return folder
