"""The commit loop: journal, then acknowledge; checkpoint, then publish."""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

from lpvstream import LpvstreamError
from lpvstream_services.service.intake import Intake
from lpvstream_services.store import Checkpoint, Store, Write
from lpvstream_services.store.database import is_damage, write_failure

_log = logging.getLogger(__name__)

_RETRY_AFTER = 0.5  # seconds
_PRUNE_EVERY = 2.0  # seconds
_CHECKPOINTS_PER_COMMIT = 20  # so that acknowledgements never wait long


class Saver(Protocol):
    """What the writer needs of a plant."""

    @property
    def first_unsaved(self) -> int: ...

    def checkpoint(self) -> Checkpoint | None: ...

    def saved(self) -> None: ...


class Writer:
    """Each commit starts when the last one ends, and takes whatever has gathered meanwhile."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.problem: str | None = None  # why commits fail, in plain words
        self.committed = asyncio.Event()
        self._work = asyncio.Event()
        self._busy = False
        self._to_save: dict[Saver, None] = {}  # in order of request
        self._settings: dict[str, Any] = {}
        self._pruned_at = time.monotonic()
        self._thread = ThreadPoolExecutor(1, "store")
        self.intake = Intake(store, self._work.set)

    @property
    def idle(self) -> bool:
        return not (self._busy or self._work.is_set())

    def save(self, plant: Saver) -> None:
        self._to_save[plant] = None
        self._work.set()

    def remember(self, name: str, value: Any) -> None:
        self._settings[name] = value
        self._work.set()

    def wake(self) -> None:
        """Commit once more even with nothing new, to prune the journal."""
        self._work.set()

    async def call(self, function: Any, *arguments: Any) -> Any:
        """Run `function` in the one thread that may use the store."""
        return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    async def run(self, plants: Collection[Saver]) -> None:
        while await self._work.wait():
            self._work.clear()
            self._busy = True
            count, entries = self.intake.uncommitted()
            write = Write(entries, settings=self._settings)
            self._settings = {}
            saving = list(self._to_save)[:_CHECKPOINTS_PER_COMMIT]
            for plant in saving:
                del self._to_save[plant]
                if checkpoint := plant.checkpoint():
                    write.checkpoints.append(checkpoint)
            self._prune(write, plants)
            await self._commit(write)
            self.intake.acknowledge(count)
            for plant in saving:
                plant.saved()
            self.committed.set()
            self._busy = False
            if self.intake.arrived or self._to_save:
                self._work.set()

    def close(self) -> None:
        self._thread.shutdown()

    def _prune(self, write: Write, plants: Collection[Saver]) -> None:
        now = time.monotonic()
        if now - self._pruned_at < _PRUNE_EVERY and not self.intake.closed:
            return
        self._pruned_at = now
        needed = [plant.first_unsaved - 1 for plant in plants if plant.first_unsaved]
        write.needless_up_to = min([self.intake.taken_up_to(), *needed])
        write.settings["receipts"] = list(self.intake.receipts)  # they outlive their entries

    async def _commit(self, write: Write) -> None:
        """Keep trying, and so acknowledge nothing, until the disk takes it."""
        while True:
            try:
                await self.call(self.store.commit, write)
            except sqlite3.Error as error:
                if is_damage(error):
                    raise LpvstreamError(
                        f"the store {self.store.path} is damaged ({error}). The next start salvages it."
                    ) from None
                if not self.problem:
                    self.problem = (
                        f"The store cannot be written ({error}): {write_failure(error)}. "
                        "Messages are not acknowledged, and wait in the broker until it can."
                    )
                    _log.error("%s: %s", self.store.path, self.problem)
                await asyncio.sleep(_RETRY_AFTER)
            else:
                if self.problem:
                    _log.info("The store can be written again.")
                self.problem = None
                return
