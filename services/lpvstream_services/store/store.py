"""The running service's access to its store. One thread at a time may use it."""

import contextlib
import errno
import os
import secrets
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from lpvstream import LpvstreamError
from lpvstream_services.plant.ingest import Aligned
from lpvstream_services.store import database, history, salvage
from lpvstream_services.store.database import pack, unpack
from lpvstream_services.store.marks import Marks
from lpvstream_services.store.records import Checkpoint, Entry, Event, Saved, Write

_FLOAT = np.dtype("<f8")


class Store:
    """Locks `folder` and opens the store in it. `retention` bounds each plant's history.

    `loss` says what damage has cost since the last run, if it cost more than history.
    """

    def __init__(self, folder: Path, retention: int) -> None:
        self.path = folder / database.FILE_NAME
        self._retention = retention
        with contextlib.ExitStack() as opened:
            try:
                folder.mkdir(0o700, parents=True, exist_ok=True)
                _check_access(folder, self.path)
                opened.callback(database.lock(folder).close)
                self.marks = opened.enter_context(contextlib.closing(Marks(folder / "marks")))
                self.loss = salvage.mend(self.path, self.marks.committed)
                self._database = database.open_for_writing(self.path)
                opened.callback(self._database.close)
                self.marks.committed = database.progress(self._database)
                self.identity = _identity(folder / "client-id")
            except (OSError, sqlite3.Error) as error:
                raise LpvstreamError(
                    f"cannot use {folder} as state_dir: {getattr(error, 'strerror', None) or error}. "
                    "It must be a folder that this user may write to, on a disk with free space."
                ) from None
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    def setting(self, name: str, default: Any) -> Any:
        row = self._database.execute("SELECT value FROM settings WHERE name = ?", (name,)).fetchone()
        return default if row is None else unpack(row[0])

    def journal(self) -> Iterator[Entry]:
        for (blob,) in self._database.execute("SELECT entries FROM journal ORDER BY last_number"):
            yield from map(Entry._make, unpack(blob))

    def last_number(self) -> int:
        """The highest entry number that the store has seen."""
        return self.marks.committed[0]

    def load(self, plant: str) -> Saved | None:
        query = self._database.execute
        row = query("SELECT position FROM plants WHERE plant = ?", (plant,)).fetchone()
        parts = query("SELECT name, value FROM parts WHERE plant = ?", (plant,))
        return row and Saved(row[0], {name: unpack(value) for name, value in parts})

    def samples(
        self,
        plant: str,
        channels: tuple[str, ...],
        sample_time: float,
        assumed: Mapping[str, float] | None = None,
    ) -> Aligned:
        """The newest run of samples that have `channels` and `sample_time`.

        assumed: the values of those channels that a sample may lack.
        """
        query, assumed = self._database.execute, assumed or {}
        blocks = [np.empty((0, 1 + len(channels)))]
        for (blob,) in query("SELECT block FROM samples WHERE plant = ? ORDER BY last_row DESC", (plant,)):
            stored, stored_sample_time, values = unpack(blob)
            if stored_sample_time != sample_time or not set(channels) <= {*stored, *assumed}:
                break
            whole = np.frombuffer(values, _FLOAT).reshape(-1, 1 + len(stored))
            columns = {name: np.full(len(whole), value) for name, value in assumed.items()}
            columns |= zip(stored, whole.T[1:], strict=True)
            block = np.column_stack([whole[:, 0], *(columns[name] for name in channels)])
            block[~np.isfinite(whole).all(axis=1), 1:] = np.nan  # still a gap without the channel at fault
            blocks.append(block)
        rows = np.concatenate(blocks[::-1])
        return Aligned(rows[:, 0].copy(), rows[:, 1:].copy())

    def events(self, plant: str, kind: str, most: int) -> list[Event]:
        return history.events(self._database, plant, kind, most)

    def retire(self, plant: str) -> str:
        """Keep a plant's state under a name that no plant can have, and return that name."""
        name = f"{plant}#{secrets.token_hex(4)}"
        with self._transaction():
            for table in ("plants", "parts", "samples"):
                self._database.execute(f"UPDATE {table} SET plant = ? WHERE plant = ?", (name, plant))
        return name

    def commit(self, write: Write) -> None:
        """Return once all of `write` is on disk. After an sqlite3.Error none is, and it may be repeated."""
        entry, transactions = self.marks.committed
        entry = write.entries[-1].number if write.entries else entry
        if write.checkpoints or write.settings or write.needless_up_to:
            transactions += 1
            self._commit_together(write, write.settings | {"progress": (entry, transactions)})
        else:
            self._append(write.entries)  # one statement is its own transaction, and takes the GIL least
        self.marks.committed = entry, transactions

    def _commit_together(self, write: Write, settings: dict[str, Any]) -> None:
        with self._transaction():
            self._append(write.entries)
            for checkpoint in write.checkpoints:
                self._save(checkpoint)
            self._database.executemany(
                "REPLACE INTO settings VALUES (?, ?)",
                [(name, pack(value)) for name, value in settings.items()],
            )
            self._database.execute("DELETE FROM journal WHERE last_number <= ?", (write.needless_up_to,))

    def _append(self, entries: list[Entry]) -> None:
        if entries:
            self._database.execute("REPLACE INTO journal VALUES (?, ?)", (entries[-1].number, pack(entries)))

    def _save(self, checkpoint: Checkpoint) -> None:
        plant = checkpoint.plant
        self._database.execute("REPLACE INTO plants VALUES (?, ?)", (plant, checkpoint.position))
        self._database.executemany(
            "REPLACE INTO parts VALUES (?, ?, ?)", [(plant, *part) for part in checkpoint.parts.items()]
        )
        if checkpoint.replaces_samples:
            self._database.execute("DELETE FROM samples WHERE plant = ?", (plant,))
        if len(checkpoint.samples.times):
            self._add_samples(checkpoint)
        for event in checkpoint.events:
            history.add(self._database, plant, event, self._retention)

    def _add_samples(self, checkpoint: Checkpoint) -> None:
        query, plant = self._database.execute, checkpoint.plant
        rows = np.column_stack(checkpoint.samples).astype(_FLOAT, copy=False)
        usable = np.flatnonzero(np.isfinite(rows).all(axis=1))  # gaps take no room in a window
        if len(usable) > checkpoint.rows_kept:
            usable = usable[-checkpoint.rows_kept :]
            rows = rows[usable[0] :]
        (before,) = query("SELECT max(last_row) FROM samples WHERE plant = ?", (plant,)).fetchone()
        last_row = (before or 0) + max(len(usable), 1)
        block = pack((checkpoint.channels, checkpoint.sample_time, rows.tobytes()))
        query("INSERT INTO samples VALUES (?, ?, ?)", (plant, last_row, block))
        query(
            "DELETE FROM samples WHERE plant = ? AND last_row <= ?", (plant, last_row - checkpoint.rows_kept)
        )

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._database:  # commits, or rolls back
            self._database.execute("BEGIN IMMEDIATE")
            yield


def _check_access(folder: Path, store: Path) -> None:
    """SQLite opens a read-only file without complaint, and fails only at the first commit."""
    for path in (folder, *database.files(store)):
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, f"{'it' if path == folder else path.name} is read-only")
    for file in database.files(store):
        database.make_private(file)


def _identity(file: Path) -> str:
    """The default client id. It has its own file, so that the broker's queue outlives a damaged store."""
    database.make_private(file, create=True)
    identity = file.read_text("ascii", "replace").strip()
    if not (identity.isascii() and identity.replace("-", "").isalnum()):
        identity = f"lpvstream-{secrets.token_hex(4)}"
        with file.open("w") as stream:
            stream.write(f"{identity}\n")
            stream.flush()
            os.fsync(stream.fileno())
    return identity
