"""A few numbers beside the store, which say how far the last run had come."""

import mmap
import struct
from pathlib import Path

from lpvstream_services.store.database import make_private

_PAIR = struct.Struct("<2Q")
_COMMITTED, _READING = 0, _PAIR.size


class Marks:
    """In mapped memory: setting one costs no system call, and it outlasts a kill.

    After a power cut they may be behind the store, and are never ahead of it.
    """

    def __init__(self, path: Path) -> None:
        make_private(path, create=True)
        with path.open("r+b") as file:
            marks = file.read().ljust(2 * _PAIR.size, b"\0")
            file.seek(0)
            file.write(marks)
            file.flush()
            self._memory = mmap.mmap(file.fileno(), 0)

    @property
    def committed(self) -> tuple[int, int]:
        """The number of the last entry, and the count of transactions, that have reached the disk."""
        return _PAIR.unpack_from(self._memory, _COMMITTED)

    @committed.setter
    def committed(self, numbers: tuple[int, int]) -> None:
        _PAIR.pack_into(self._memory, _COMMITTED, *numbers)

    @property
    def reading(self) -> tuple[int, int]:
        """The first and the last of the entries, all on one topic, that a plant was last handed."""
        return _PAIR.unpack_from(self._memory, _READING)

    @reading.setter
    def reading(self, numbers: tuple[int, int]) -> None:
        _PAIR.pack_into(self._memory, _READING, *numbers)

    def close(self) -> None:
        self._memory.close()
