"""What one plant has gained since its last checkpoint."""

import time
from typing import Any

from lpvstream_services.plant import Message, PlantSpec
from lpvstream_services.plant.ingest import Aligned
from lpvstream_services.plant.messages import RESULT
from lpvstream_services.plant.reuse import SPARE_ROWS
from lpvstream_services.service.outlet import to_json
from lpvstream_services.store import Checkpoint, Entry, Event
from lpvstream_services.store.database import pack
from lpvstream_services.store.history import KINDS
from lpvstream_services.store.snapshots import for_history

# These two bound the journal, and the time that a restart spends replaying it.
_MOST_SECONDS = 30.0
_MOST_ENTRIES = 5000


def same_finding(report: dict[str, Any], other: dict[str, Any]) -> bool:
    return all(report.get(key) == other.get(key) for key in ("state", "cause"))


class Ledger:
    def __init__(self, spec: PlantSpec) -> None:
        self.position = 0  # the number of the last journal entry that the plant has had
        self.first_unsaved = 0  # the number of the first one since the checkpoint, if there is one
        self.events: list[Event] = []
        self.drift: dict[str, Any] = {}  # the newest drift report
        self._spec = spec
        self._entries = 0
        self._since: float | None = None  # monotonic
        self._blocks: list[Aligned] = []
        self._replaces = False
        self._parts: dict[str, Any] = {}

    @property
    def unsaved(self) -> bool:
        return self._since is not None

    @property
    def overdue(self) -> bool:
        return self._since is not None and (
            self._entries >= _MOST_ENTRIES or time.monotonic() - self._since >= _MOST_SECONDS
        )

    def note_entries(self, entries: list[Entry]) -> None:
        self.position = entries[-1].number
        self.first_unsaved = self.first_unsaved or entries[0].number
        self._entries += len(entries)
        self.note_change()

    def note_change(self) -> None:
        if self._since is None:
            self._since = time.monotonic()

    def note_samples(self, aligned: Aligned) -> None:
        if len(aligned.times):
            self._blocks.append(aligned)
            self.note_change()

    def replace_samples(self, aligned: Aligned) -> None:
        """With the next checkpoint, these take the place of all that the store has."""
        self._blocks, self._replaces = [aligned], True
        self.note_change()

    def note_message(self, message: Message) -> None:
        """Add it to the history, if that keeps its kind. A drift report must have a new state or cause."""
        kind, payload = "command" if message.suffix == RESULT else message.suffix, message.payload
        if kind == "drift":
            before, self.drift = self.drift, payload
            if same_finding(before, payload):
                return
            if before.get("state") == "alarm":  # its size and onset were known best at its end
                payload = payload | {"ended": {key: value for key, value in before.items() if key != "ended"}}
        if kind in KINDS and payload:
            self.events.append(Event(kind, time.time(), to_json(for_history(payload))))

    def close(self, state: dict[str, Any]) -> Checkpoint:
        """Hand over all that is unsaved, with the parts of `state` that are new objects."""
        spec, channels = self._spec, self._spec.channels
        parts = {
            name: pack(part)
            for name, part in state.items()
            if name not in self._parts or part is not self._parts[name]
        }
        samples = Aligned.joined([Aligned.empty(len(channels)), *self._blocks])
        events, self.events, self._blocks, self._parts = self.events, [], [], state
        self.first_unsaved, self._entries, self._since = 0, 0, None
        replaces, self._replaces = self._replaces, False
        return Checkpoint(
            spec.name,
            self.position,
            parts,
            channels,
            spec.sample_time,
            samples,
            spec.window + SPARE_ROWS,
            events,
            replaces,
        )
