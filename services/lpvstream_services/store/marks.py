"""A few numbers beside the store, which say how far the last run had come."""

import mmap
import struct
from pathlib import Path

from lpvstream_services.store.database import make_private

_PAIR = struct.Struct("<2Q")


class _Pair:
    def __init__(self, index: int) -> None:
        self._offset = index * _PAIR.size

    def __get__(self, marks: "Marks", _: type) -> tuple[int, int]:
        return _PAIR.unpack_from(marks.memory, self._offset)

    def __set__(self, marks: "Marks", numbers: tuple[int, int]) -> None:
        _PAIR.pack_into(marks.memory, self._offset, *numbers)


class Marks:
    """In mapped memory: setting one costs no system call, and it outlasts a kill.

    After a power cut they may be behind the store, and are never ahead of it.
    """

    committed = _Pair(0)  # the last entry, and the count of transactions, that have reached the disk
    reading = _Pair(1)  # the first and the last of the entries, all on one topic, that a plant is reading
    deaths = _Pair(2)  # the entry that was being read at the last death, and at how many in a row

    def __init__(self, path: Path) -> None:
        make_private(path, create=True)
        with path.open("r+b") as file:
            marks = file.read().ljust(3 * _PAIR.size, b"\0")
            file.seek(0)
            file.write(marks)
            file.flush()
            self.memory = mmap.mmap(file.fileno(), 0)

    def close(self) -> None:
        self.memory.close()
