"""Writing publications in bulk. paho makes two system calls for each, and builds a lock and a condition."""

from collections import deque
from collections.abc import Callable, Iterator

_PUBLISH = 0x30
_AT_ONCE = 1 << 16  # bytes, since some brokers limit the size of a WebSocket frame


class Outflow:
    """Publications wait here, in order, until the broker has room for them. None is ever sent twice."""

    def __init__(self, new_number: Callable[[], int], has_properties: bool) -> None:
        self._new_number, self._properties = new_number, b"\0" * has_properties
        self._waiting: deque[tuple[str, bytes, int, bool]] = deque()
        self._in_flight: dict[int, int] = {}  # the payloads' sizes, by packet number
        self.largest_confirmed = 0  # payload, in bytes

    def __len__(self) -> int:
        """How many the broker has not confirmed, or at QoS 0 not been sent."""
        return len(self._waiting) + len(self._in_flight)

    @property
    def waiting(self) -> bool:
        return bool(self._waiting)

    @property
    def largest_unconfirmed(self) -> int:
        sizes = [len(payload) for _, payload, qos, _ in self._waiting if qos]
        return max([0, *sizes, *self._in_flight.values()])

    def add(self, topic: str, payload: bytes, qos: int, retain: bool) -> None:
        self._waiting.append((topic, payload, qos, retain))

    def confirm(self, number: int) -> None:
        self.largest_confirmed = max(self.largest_confirmed, self._in_flight.pop(number, 0))

    def take(self, most_in_flight: int) -> Iterator[bytearray]:
        """The packets that may go now, joined into a few writes."""
        packets = bytearray()
        while self._waiting and not (self._waiting[0][2] and len(self._in_flight) >= most_in_flight):
            topic, payload, qos, retain = self._waiting.popleft()
            name, number = topic.encode(), b""
            if qos:
                self._in_flight[mid := self._new_number()] = len(payload)
                number = mid.to_bytes(2)
            head = len(name).to_bytes(2) + name + number + self._properties
            length = len(head) + len(payload)
            if packets and len(packets) + length > _AT_ONCE:
                yield packets
                packets = bytearray()
            packets.append(_PUBLISH | qos << 1 | retain)
            while length > 127:
                packets.append(128 | length & 127)
                length >>= 7
            packets.append(length)
            packets += head
            packets += payload
        if packets:
            yield packets
