"""The models, candidates, drift events and commands of each plant."""

import contextlib
import json
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lpvstream import LpvstreamError
from lpvstream_services.store import database
from lpvstream_services.store.records import Event
from lpvstream_services.store.snapshots import as_published

KINDS = ("model", "candidate", "drift", "command")


def add(connection: sqlite3.Connection, plant: str, event: Event, retention: int) -> None:
    """Append `event`, and keep the newest `retention` of its kind."""
    key = (plant, event.kind)
    (last,) = connection.execute(
        "SELECT max(number) FROM history WHERE plant = ? AND kind = ?", key
    ).fetchone()
    number = (last or 0) + 1
    connection.execute(
        "INSERT INTO history VALUES (?, ?, ?, ?, ?)",
        (*key, number, event.recorded, database.pack(event.payload)),
    )
    connection.execute(
        "DELETE FROM history WHERE plant = ? AND kind = ? AND number <= ?", (*key, number - retention)
    )


def events(connection: sqlite3.Connection, plant: str, kind: str, most: int = -1) -> list[Event]:
    """The newest `most` events of one kind, or all of them, oldest first."""
    rows = connection.execute(
        "SELECT recorded, payload FROM history WHERE plant = ? AND kind = ? ORDER BY number DESC LIMIT ?",
        (plant, kind, most),
    )
    return [Event(kind, recorded, as_published(database.unpack(payload))) for recorded, payload in rows][::-1]


def snapshot(path: Path, plant: str, version: int) -> dict[str, Any] | None:
    """A model or a candidate in the store at `path`. It has its own connection, so any thread may ask."""
    with _reading(path) as connection:
        rows = connection.execute(
            "SELECT payload FROM history WHERE plant = ? AND kind IN ('model', 'candidate') "
            "AND (instr(payload, ?) OR instr(payload, ?)) ORDER BY recorded DESC",
            (plant, *(f'"version":{version}{end}'.encode() for end in ",}")),
        )
        found = (json.loads(database.unpack(payload)) for (payload,) in rows)
        return next((each for each in found if each["version"] == version), None)


class History:
    """Reads the stores of a `state_dir` and of its shards, also while they are being written."""

    def __init__(self, state_dir: Path) -> None:
        self._paths = [*state_dir.glob(database.FILE_NAME), *state_dir.glob(f"shard-*/{database.FILE_NAME}")]
        if not self._paths:
            raise LpvstreamError(f"there is no store in {state_dir}. `lpvstream serve` writes one there.")

    def plants(self) -> list[str]:
        names: set[str] = set()
        for path in self._paths:
            with _reading(path) as connection:
                names.update(name for (name,) in connection.execute("SELECT DISTINCT plant FROM history"))
        return sorted(names)

    def of(self, plant: str) -> list[Event]:
        """All of a plant's events, oldest first."""
        found: list[Event] = []
        for path in self._paths:
            with _reading(path) as connection:
                found += [event for kind in KINDS for event in events(connection, plant, kind)]
        return sorted(found, key=lambda event: event.recorded)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with contextlib.closing(database.open_for_reading(path)) as connection:
            yield connection
    except (sqlite3.Error, database.DamagedStoreError) as error:
        raise LpvstreamError(f"cannot read the store {path}: {error}.") from None
