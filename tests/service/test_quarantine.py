"""Which message is blamed for a death. test_outages.py has one that really kills."""

import pytest

from lpvstream_services.payloads.decoding import SET_ASIDE
from lpvstream_services.service.intake import Intake
from lpvstream_services.service.quarantine import set_aside_killers
from lpvstream_services.store import Entry, Store, Write

PAYLOADS = [b"small", b"the largest", b"after"]


class Survivor:
    async def run(self, *_):
        pass


@pytest.mark.parametrize(
    ("deaths", "blamed"),
    [
        ([(1, 2)] * 2, False),
        ([(1, 2), (2, 2), (1, 3)], True),
        ([(2, 2), (2, 2), (3, 3), (2, 2)], False),
        ([(2, 2), (2, 2), (0, 0), (2, 2)], False),
    ],
)
async def test_one_that_a_worker_survives_is_set_aside_after_three_deaths_in_a_row(tmp_path, deaths, blamed):
    with Store(tmp_path, 1) as store:
        store.commit(Write([Entry(k, "t", payload, 0.0, False, k) for k, payload in enumerate(PAYLOADS, 1)]))
        store.marks.reading = deaths[0]
    for reading in [*deaths[1:], (0, 0)]:
        with Store(tmp_path, 1) as store:
            intake = Intake(store, lambda: None)
            await set_aside_killers(intake, store, lambda _: [], Survivor())
            store.marks.reading = reading
    assert [entry.payload for entry in intake.backlog] == [
        b"small",
        SET_ASIDE if blamed else PAYLOADS[1],
        b"after",
    ]
    assert [file.read_bytes() for file in tmp_path.glob("payload-*")] == PAYLOADS[1:2] * blamed


async def test_deaths_while_the_worker_starts_are_not_held_against_a_message(tmp_path):
    class Killed:
        async def run(self, *_):
            raise InterruptedError

    with Store(tmp_path, 1) as store:
        store.commit(Write([Entry(1, "t", b"innocent", 0.0, False, 1)]))
        store.marks.reading, intake = (1, 1), Intake(store, lambda: None)
        for _ in range(5):
            with pytest.raises(InterruptedError):
                await set_aside_killers(intake, store, lambda _: [], Killed())
        await set_aside_killers(intake, store, lambda _: [], Survivor())
    assert intake.backlog[0].payload == b"innocent"
