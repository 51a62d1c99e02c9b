"""Reading publications in bulk. paho makes three system calls for each, and builds a large object."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

_PUBLISH = 3
_AT_ONCE = 1 << 16  # bytes


class Publication(NamedTuple):
    topic: str
    payload: bytes
    mid: int  # 0 at QoS 0
    retain: bool = False
    dup: bool = False


class Sender(Protocol):
    """Where publications come from, and where they wait while it is not read."""

    def acknowledge(self, mids: list[int]) -> None: ...

    def set_reading(self, reading: bool) -> None: ...


class Inflow:
    """A buffer before the socket. What is not taken from it here, paho reads through `read`."""

    def __init__(self, receive: Callable[[int], bytes], has_properties: bool) -> None:
        self._receive, self._has_properties = receive, has_properties
        self._buffer, self._at, self._ended = b"", 0, False

    def read(self, size: int) -> bytes:
        if self._at == len(self._buffer):
            return b"" if self._ended else self._receive(size)
        data = self._buffer[self._at : self._at + size]
        self._at += len(data)
        return data

    def fill(self) -> bool:
        """Read on if the buffer is used up, and say whether it was. Raises BlockingIOError."""
        if self._at < len(self._buffer) or self._ended:
            return False
        try:
            self._buffer = self._receive(_AT_ONCE)
        except BlockingIOError:
            raise
        except OSError:
            self._buffer = b""  # so paho finds the connection lost
        self._at, self._ended = 0, not self._buffer
        return True

    def publication(self) -> Publication | None:
        """The next packet, if it is a whole and ordinary publication at QoS 0 or 1."""
        data, at = self._buffer, self._at
        try:
            flags, length, at = data[at], data[at + 1], at + 2
            if length > 127:  # from 16 kB on it has a third byte, and paho's cost no longer matters
                if data[at] > 127:
                    return None
                length, at = length - 128 + (data[at] << 7), at + 1
            if flags >> 4 != _PUBLISH or flags & 4:
                return None
            end, start = at + length, at + 2 + (data[at] << 8 | data[at + 1])
            topic, mid = data[at + 2 : start].decode(), 0
            if flags & 2:
                mid, start = data[start] << 8 | data[start + 1], start + 2
            if self._has_properties:
                if data[start] > 127:
                    return None
                start += 1 + data[start]
        except (IndexError, UnicodeDecodeError):
            return None
        if not (topic and start <= end <= len(data)):
            return None
        self._at = end
        return Publication(topic, data[start:end], mid, bool(flags & 1), bool(flags & 8))
