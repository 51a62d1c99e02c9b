"""From named arrays, which may differ in length and lie in structs or groups, to a table."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any, BinaryIO

import numpy as np

from lpvstream import LpvstreamError
from lpvstream._internal.tables import Column, listed
from lpvstream_services.files import limits, names
from lpvstream_services.files.request import NO_TIME, Request, Table

_SMALL = 100_000  # bytes: a variable that is loaded whatever its name


@dataclass
class Variables:
    """A file's vectors, its scalars as settings, and hints on what could not be used."""

    columns: list[Column] = field(default_factory=list)
    settings: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)

    def to_load(self, sizes: Mapping[str, int], plain: Collection[str], request: Request) -> list[str]:
        """Which of these variables to load. All but the `plain` ones may hold channels by name."""
        header, named, hidden = list(sizes), set[str](), False
        for name in (*request.channels, *request.flagged):
            forms = name, name.rstrip("0123456789"), name.partition(".")[0]
            found = {header[p] for form in forms for p in names.matches(form, header)}
            named, hidden = named | found, hidden or not (found or name == NO_TIME)
        named |= {name for name in sizes if _may_be_time(name) or (hidden and name not in plain)}
        chosen = [name for name, size in sizes.items() if size < _SMALL or name in named]
        limits.check(sum(sizes[name] for name in chosen), "bytes")
        if len(chosen) < len(sizes):
            self.hints.append(f"It also has {listed(name for name in sizes if name not in chosen)}.")
        return chosen

    def add(self, name: str, value: Any, **more: Any) -> None:
        """The columns of a matrix `u` are u1, u2, ..."""
        array = np.squeeze(value)
        kind = array.dtype.kind
        for part in array.dtype.names or ():
            self.add(f"{name}.{part}".lstrip("."), array[part])
        if kind in "biuf" and array.size == 1:
            self.settings.append(f"{_field(name)}\t{array}")
        elif kind == "c":
            self.hints.append(f"{name!r} holds complex numbers.")
        elif kind in "biufMmUT" and array.ndim == 1 and array.size:
            native = array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())
            self.columns.append(Column.of(name or "1", array.tolist() if kind == "T" else native, **more))
        elif kind in "biuf" and array.ndim == 2 and array.shape[0] >= array.shape[1]:
            for number, column in enumerate(array.T, 1):
                self.add(f"{name}{number}", column, **more)
        elif kind in "biuf" and array.size:
            self.hints.append(f"{name!r} has size {array.shape}: a matrix needs one row per sample.")


def read_numpy(stream: BinaryIO, request: Request) -> Table:
    """An .npz or an .npy. The columns of a lone matrix go by number."""
    found, loaded = Variables(), np.load(stream, allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        found.add("", loaded)
        return as_table(found, request)
    sizes = {member.filename.removesuffix(".npy"): member.file_size for member in loaded.zip.infolist()}
    for name in found.to_load(sizes, (), request):
        try:
            found.add(name, loaded[name])
        except ValueError:
            found.hints.append(f"{name!r} holds Python objects or is damaged, and is not loaded.")
    return as_table(found, request)


def asked_for(header: Sequence[str], request: Request) -> list[str]:
    """The names that a reader must load: the channels, what the flags name, and whatever may be the time."""
    positions = {
        *names.select(header, request)[0],
        *(p for name in request.flagged for p in names.positions(name, header)),
    }
    return [name for position, name in enumerate(header) if position in positions or _may_be_time(name)]


def as_table(found: Variables, request: Request) -> Table:
    """The channels, with the variables that lie beside them and are as long."""
    columns = found.columns
    header = [column.name for column in columns]
    may_hold_tags = any(column.is_string for column in columns)
    if may_hold_tags and not names.count_channels(header, request):
        length = Counter(map(len, columns)).most_common(1)[0][0]
        return Table([replace(c, name=_field(c.name)) for c in columns if len(c) == length])
    try:
        positions, _ = names.select(header, request)
    except LpvstreamError as error:
        raise LpvstreamError(" ".join([str(error), *dict.fromkeys(found.hints)])) from None
    channels = [columns[position] for position in positions]
    beside = [_beside(channel, columns) for channel in channels]
    apart = len({(len(channel), _scope(channel.name)) for channel in channels}) > 1
    if apart and request.time is None:
        for channel, others in zip(channels, beside, strict=True):
            times = [other for other in others if other not in channels and _may_be_time(other.name)]
            mentioning = [time for time in times if _field(channel.name) in _field(time.name).split("_")]
            channel.clock = channel.clock or next(iter(mentioning + times), None)
    shown: dict[str, Column] = {}
    for name, channel in zip(request.channels, channels, strict=True):
        shown[name if name in (channel.name, _field(channel.name)) else channel.name] = channel
    for other in beside[0]:
        if other not in channels:
            shown.setdefault(other.name if other.name in request.flagged else _field(other.name), other)
    ordered = sorted(shown.items(), key=lambda item: columns.index(item[1]))
    return Table([replace(column, name=name) for name, column in ordered], settings=found.settings)


def _beside(channel: Column, columns: list[Column]) -> list[Column]:
    """The columns of its length, nearest first."""

    def nearness(other: Column) -> tuple[int, int]:
        own, its = (_scope(column.name).split(".")[:-1] for column in (channel, other))
        shared = takewhile(bool, map(str.__eq__, own, its))
        return -sum(shared), len(its)

    return sorted((other for other in columns if len(other) == len(channel)), key=nearness)


def _may_be_time(name: str) -> bool:
    return names.is_time(_field(name)) or names.is_time(name) or _field(name).startswith("t_")


def _scope(name: str) -> str:
    return name[: len(name) - len(_field(name))]


def _field(name: str) -> str:
    """Without the structs and groups that it lies in."""
    return re.sub(r"^(?:[^.()\[\]/]+\.(?=\D))+", "", name)
