"""Reading a stream of msgpack payloads that differ only in their numbers, without an object for each.

Where all entries of a column have one fixed-width type, they lie at fixed places. Any payload with the
same bytes everywhere else is then the same map with other numbers.
"""

import functools
from typing import NamedTuple

import msgpack
import numpy as np

from lpvstream_services.payloads.decoding import MAX_PAYLOAD_BYTES, MAX_ROWS

_TYPES = {0xCA: ">f4", 0xCB: ">f8", 0xCE: ">u4", 0xCF: ">u8"}  # by the byte before each entry
_LONGEST = min(MAX_PAYLOAD_BYTES, MAX_ROWS)  # bytes, and so within both limits


class _Column(NamedTuple):
    dtype: str
    start: int  # of the first number's bytes


class _Layout(NamedTuple):
    mask: np.ndarray  # (bytes,): 0 within the numbers, and 255 elsewhere
    frame: bytes  # a payload under that mask
    places: list[tuple[np.dtype, list[int], np.ndarray]]  # per type: its columns, and (those, rows) starts
    shape: tuple[int, int]  # columns and rows


class PackedColumns:
    """For maps that hold exactly `keys`. It remembers the last layout."""

    def __init__(self, keys: tuple[str, ...]) -> None:
        self._keys = keys
        self._layout: _Layout | None = None

    def read(self, payloads: list[bytes]) -> np.ndarray | None:
        """(keys, the rows of all payloads), or None unless they share such a layout."""
        if self._layout is None or (columns := _read(self._layout, payloads)) is None:
            self._layout = _layout_of(payloads[0], self._keys)
            return self._layout and _read(self._layout, payloads)
        return columns


def _read(layout: _Layout, payloads: list[bytes]) -> np.ndarray | None:
    size, count, data = len(layout.frame), len(payloads), b"".join(payloads)
    if set(map(len, payloads)) != {size}:
        return None
    if (np.ndarray((count, size), np.uint8, data) & layout.mask).tobytes() != layout.frame * count:
        return None
    columns = np.empty((layout.shape[0], count, layout.shape[1]))
    for dtype, positions, starts in layout.places:
        at_every_byte: np.ndarray = np.ndarray((count, size + 1 - dtype.itemsize), dtype, data, 0, (size, 1))
        with np.errstate(invalid="ignore"):  # a signalling NaN is a NaN
            columns[positions] = at_every_byte[:, starts].transpose(1, 0, 2)
    return columns.reshape(len(columns), -1)


def _layout_of(payload: bytes, keys: tuple[str, ...]) -> _Layout | None:
    if not 0 < len(payload) <= _LONGEST or payload[0] < 0x80:
        return None
    reader, found, lengths, frame = msgpack.Unpacker(read_size=len(payload)), {}, set(), bytearray(payload)
    reader.feed(payload)
    try:
        if reader.read_map_header() != len(keys):
            return None
        for _ in keys:
            key, rows, at = reader.unpack(), reader.read_array_header(), reader.tell()
            found[key] = _Column(_TYPES[payload[at]], at + 1)
            step = 1 + np.dtype(found[key].dtype).itemsize
            frame[at : at + rows * step] = payload[at : at + 1].ljust(step, b"\0") * min(rows, _LONGEST)
            reader.read_bytes(rows * step)
            lengths.add(rows)
        columns = tuple(found[key] for key in keys)
    except (ValueError, TypeError, LookupError, msgpack.UnpackException):
        return None
    whole = len(found) == len(keys) and reader.tell() == len(frame) == len(payload)
    return _shared_layout(bytes(frame), columns, rows) if whole and lengths == {rows} and rows else None


@functools.lru_cache(32)
def _shared_layout(frame: bytes, columns: tuple[_Column, ...], rows: int) -> _Layout:
    mask, places = np.full(len(frame), 255, np.uint8), []
    for dtype in map(np.dtype, dict.fromkeys(column.dtype for column in columns)):
        positions = [k for k, column in enumerate(columns) if column.dtype == dtype]
        starts = np.add.outer([columns[k].start for k in positions], np.arange(rows) * (1 + dtype.itemsize))
        mask[starts[..., None] + np.arange(dtype.itemsize)] = 0
        places.append((dtype, positions, starts))
    return _Layout(mask, frame, places, (len(columns), rows))
