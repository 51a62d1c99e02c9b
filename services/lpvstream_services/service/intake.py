"""The bounded queue of messages between the broker and the plants."""

import time
import zlib
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from lpvstream_services.mqtt.inflow import Publication, Sender
from lpvstream_services.payloads.decoding import MAX_PAYLOAD_BYTES
from lpvstream_services.store import Entry, Store

MOST_BYTES = 64 * 2**20
_ENTRY_BYTES = 400  # what a message costs in memory beside its payload
_BATCH = 1000  # messages per commit
_RECEIPTS = 4 * _BATCH  # enough for all that was committed but whose acknowledgement can have been lost


class Delivery(NamedTuple):
    entry: Entry | None  # None if the journal has it already, or no plant wants it
    client: Sender  # an acknowledgement means nothing on a later connection
    mid: int  # 0 at QoS 0


class Intake:
    """Messages wait in `arrived` for the journal, then in `backlog` for their plants.

    When the two hold MOST_BYTES the socket is no longer read, and further messages wait in the broker.
    """

    def __init__(self, store: Store, on_arrival: Callable[[], None]) -> None:
        self.arrived: deque[Delivery] = deque()
        self.backlog = deque(store.journal())
        self.recovered = store.last_number()  # the entries up to this number are from before the start
        self.receipts = deque[int](store.setting("receipts", []), _RECEIPTS)  # of committed messages
        self.receipts.extend(entry.receipt for entry in self.backlog)
        self.closed = False
        self._last_number = self.recovered
        self._bytes = sum(map(size_of, self.backlog))
        self._on_arrival = on_arrival
        self._paused: Sender | None = None

    @property
    def full(self) -> bool:
        return self._bytes >= MOST_BYTES

    def receive(self, client: Sender, message: Publication) -> None:
        if self.closed:
            return  # not acknowledged, so it comes again at the next start
        topic, payload, mid, retain, dup = message
        payload = payload[: MAX_PAYLOAD_BYTES + 1]  # enough for its plant to refuse it
        receipt = zlib.crc32(payload, zlib.crc32(topic.encode())) << 16 | mid
        entry = None
        if not (dup and self._has(receipt)):
            self._last_number += 1
            entry = Entry(self._last_number, topic, payload, time.time(), bool(retain), receipt)
            self._bytes += size_of(entry)
        self.arrived.append(Delivery(entry, client, mid))
        self._on_arrival()
        self.pause_if_full(client)

    def pass_over(self, client: Sender, message: Publication) -> None:
        """Acknowledge a message that is for no plant, in its turn."""
        if message.mid and not self.closed:
            self.arrived.append(Delivery(None, client, message.mid))
            self._on_arrival()

    def pause_if_full(self, client: Sender) -> None:
        if self.full:
            client.set_reading(False)
            self._paused = client

    def uncommitted(self) -> tuple[int, list[Entry]]:
        """The oldest deliveries, for one commit: how many, and their entries."""
        count = min(len(self.arrived), _BATCH)
        return count, [entry for index in range(count) if (entry := self.arrived[index].entry)]

    def acknowledge(self, count: int) -> None:
        """The oldest `count` deliveries are on disk: tell the broker, in their order of arrival."""
        mids: dict[Sender, list[int]] = {}
        for _ in range(count):
            entry, client, mid = self.arrived.popleft()
            if mid:
                mids.setdefault(client, []).append(mid)
            if entry:
                self.receipts.append(entry.receipt)
                self.backlog.append(entry)
        for client in mids:
            client.acknowledge(mids[client])

    def take(self) -> Entry:
        entry = self.backlog.popleft()
        self._bytes -= size_of(entry)
        if self._paused and not self.full:
            self._paused.set_reading(True)
            self._paused = None
        return entry

    def replace(self, index: int, payload: bytes) -> None:
        """Give the entry at `index` of the backlog another payload."""
        entry = self.backlog[index]
        self._bytes += len(payload) - len(entry.payload)
        self.backlog[index] = entry._replace(payload=payload)

    def oldest(self) -> Entry | None:
        """The first entry that the plants have not had yet."""
        if self.backlog:
            return self.backlog[0]
        return next((delivery.entry for delivery in self.arrived if delivery.entry), None)

    def taken_up_to(self) -> int:
        oldest = self.oldest()
        return oldest.number - 1 if oldest else self._last_number

    def _has(self, receipt: int) -> bool:
        # Timestamps reveal most repeats, but not of a payload without one, a command or a bad payload.
        return receipt in self.receipts or any(
            delivery.entry and delivery.entry.receipt == receipt for delivery in self.arrived
        )


def size_of(entry: Entry) -> int:
    return len(entry.payload) + _ENTRY_BYTES
