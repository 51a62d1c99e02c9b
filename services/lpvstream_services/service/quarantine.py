"""A message that was being read when the service died is tried in a worker before it is replayed.

Most deaths have another cause, so the suspicion alone must cost no message. But a worker has neither the
plants' states nor their memory, so a message that it survives is set aside too after three deaths in a row.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable

from lpvstream_services.payloads.decoding import SET_ASIDE
from lpvstream_services.plant import PlantSpec
from lpvstream_services.realizations.scheduler import RealizationError
from lpvstream_services.realizations.workers import Workers
from lpvstream_services.service.intake import Intake
from lpvstream_services.store import Entry, Store
from lpvstream_services.store.database import make_private

_log = logging.getLogger(__name__)

_MOST_DEATHS = 3
_LONGEST_READING = 120.0  # seconds, beyond which the service was killed for hanging


async def set_aside_killers(
    intake: Intake, store: Store, readers: Callable[[str], list[PlantSpec]], workers: Workers
) -> None:
    """Replace each such payload by one that its plants count as rejected."""
    first, last = store.marks.reading
    recent = [(index, entry) for index, entry in enumerate(intake.backlog) if first <= entry.number <= last]
    suspects = [(index, entry) for index, entry in recent if entry.topic == recent[0][1].topic]
    if not suspects:
        store.marks.deaths = 0, 0
        return
    suspects.sort(key=lambda suspect: -len(suspect[1].payload))
    largest, (before, deaths) = suspects[0][1], store.marks.deaths
    await _survives(workers, [], largest)  # only its imports, during which a death must not count
    store.marks.deaths = _, deaths = largest.number, deaths + 1 if before == largest.number else 1
    for index, entry in suspects:
        blamed = entry is largest and deaths >= _MOST_DEATHS
        if blamed or not await _survives(workers, readers(entry.topic), entry):
            _keep_as_file(entry, store)
            intake.replace(index, SET_ASIDE)
        store.marks.reading = 0, 0


async def _survives(workers: Workers, specs: list[PlantSpec], entry: Entry) -> bool:
    with contextlib.suppress(RealizationError, TimeoutError):
        async with asyncio.timeout(_LONGEST_READING):
            await workers.run(_read, specs, entry)
        return True
    return False


def _keep_as_file(entry: Entry, store: Store) -> None:
    file = store.path.with_name(f"payload-{entry.number}.bin")
    with contextlib.suppress(OSError):
        make_private(file, create=True)
        file.write_bytes(entry.payload)
    _log.error("A payload on %r ends the process that reads it. It is set aside as %s.", entry.topic, file)


def _read(specs: list[PlantSpec], entry: Entry) -> None:
    from lpvstream_services.plant import Pipeline

    for spec in specs:
        with contextlib.suppress(Exception):  # which the service survives too
            Pipeline(spec).receive(entry.topic, entry.payload, entry.arrival, entry.retained)
