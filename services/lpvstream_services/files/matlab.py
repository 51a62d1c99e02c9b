"""MATLAB and Modelica files. SciPy reads arrays and structs up to -v7, and mat-io -v7.3 and tables."""

import shutil
import struct
import tempfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from lpvstream import LpvstreamError
from lpvstream._internal.tables import Column
from lpvstream_services.files import names
from lpvstream_services.files.request import Request, Table
from lpvstream_services.files.variables import Variables, as_table

_COMPRESSED, _PLAIN_CLASSES = 15, range(4, 16)  # in the tags of version 5
_PARAMETERS = 1  # the block of a Modelica result with values at the start and the end only


def read(stream: BinaryIO, request: Request) -> Table:
    from scipy.io.matlab import loadmat, matfile_version

    found, version = Variables(), matfile_version(stream)[0]
    sizes, plain = _hdf5_sizes(stream) if version == 2 else _sizes(stream) if version else ({}, [])
    chosen = found.to_load(sizes, plain, request) if version else None
    if version < 2 and "" not in sizes:  # the variable in which MATLAB keeps its objects
        return _table(loadmat(stream, variable_names=chosen), found, request)
    try:
        return _table(_load_objects(stream, set(sizes) - set(chosen or ())), found, request)
    except Exception:
        with suppress(LpvstreamError, NotImplementedError):
            table = _table(loadmat(stream, variable_names=chosen), Variables(), request)
            table.notes.append("only its plain arrays are read. Tables and datetimes need lpvstream[matlab]")
            return table
        raise


def read_modelica(stream: BinaryIO, request: Request) -> Table:
    """A result of Dymola or OpenModelica: a version 4 file in which an index leads to each variable."""
    from scipy.io import loadmat

    def texts(key: str) -> list[str]:
        return ["".join(row).strip("\0 ") for row in file[key]]

    file = loadmat(stream, chars_as_strings=False)
    if "binTrans" in texts("Aclass"):
        file = {key: np.transpose(matrix) for key, matrix in file.items()}
    header, data = texts("name"), file["data_2"]
    clock, columns = Column.of("time", data[:, 0], unit="s"), []
    for position in names.select(header, request, "variable")[0]:
        # A negative place is an alias with the other sign.
        block, place = file["dataInfo"][position, :2].astype(int)
        if block == _PARAMETERS or not 0 < abs(place) <= data.shape[1]:
            raise LpvstreamError(f"{header[position]!r} is a parameter, which does not change with time.")
        columns.append(Column.of(header[position], np.sign(place) * data[:, abs(place) - 1], clock=clock))
    return Table(columns)


def _sizes(stream: BinaryIO) -> tuple[dict[str, int], list[str]]:
    """The bytes that each variable unpacks to, and which are plain arrays."""
    from scipy.io.matlab import varmats_from_mat

    sizes, plain = {}, []
    for name, part in varmats_from_mat(stream):
        start = part.read(2048)
        order, tags = "<" if start[126:128] == b"IM" else ">", start[128:]
        if struct.unpack_from(order + "I", tags)[0] == _COMPRESSED:
            tags = zlib.decompressobj().decompress(tags[8:], 20)
        _, size, _, _, flags = struct.unpack_from(order + "5I", tags)
        sizes[name] = size
        plain += [name] * (bool(name) and flags & 0xFF in _PLAIN_CLASSES)
    return sizes, plain


def _hdf5_sizes(stream: BinaryIO) -> tuple[dict[str, int], list[str]]:
    import h5py

    def size(item: Any) -> int:
        return int(item.nbytes) if isinstance(item, h5py.Dataset) else sum(map(size, item.values()))

    with h5py.File(stream) as file:
        plain = [name for name in file if isinstance(file[name], h5py.Dataset)]
        return {name: size(file[name]) for name in file}, plain


def _load_objects(stream: BinaryIO, skipped: set[str]) -> dict[str, Any]:
    from matio import load_from_mat, whosmat

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.mat"  # mat-io takes only a path
        stream.seek(0)
        with path.open("wb") as copy:
            shutil.copyfileobj(stream, copy)
        return load_from_mat(path, variable_names=[name for name in whosmat(path) if name not in skipped])


def _table(loaded: Mapping[str, Any], found: Variables, request: Request) -> Table:
    for name, value in loaded.items():
        if not name.startswith("__"):
            _add(found, name, value)
    plain = {column.name for column in found.columns if column.name in loaded}  # u1 itself, not a column of u
    columns = [c for c in found.columns if c.name not in plain or np.size(loaded[c.name]) in (1, len(c))]
    found.columns = list({column.name: column for column in columns}.values())
    return as_table(found, request)


def _add(found: Variables, name: str, value: Any) -> None:
    """The vectors in a variable, also in its structs and tables."""
    fields = _fields(value)
    if hasattr(value, "columns"):
        times = [(value.index.name or "Time", value.index)] * (value.index.dtype.kind in "Mm")
        found.columns += [Column.of(f"{name}.{label}", data) for label, data in (*times, *value.items())]
    elif "signals" in fields and "values" in (getattr(fields["signals"].dtype, "names", None) or ()):
        _add_simulink(found, name, np.ravel(fields.get("time", [])), fields["signals"].ravel())
    elif hasattr(value, "classname") or type(value).__name__ == "MatlabOpaque":
        found.hints.append(
            f"Only MATLAB can read the {getattr(value, 'classname', 'object')} in it: save a table or plain "
            "vectors, or in Simulink choose the format Structure With Time."
        )
    elif fields:
        for field, inner in fields.items():
            _add(found, f"{name}.{field}", inner)
    elif isinstance(value, np.ndarray):
        found.add(name, value)


def _add_simulink(found: Variables, name: str, times: np.ndarray, signals: np.ndarray) -> None:
    """A Structure With Time. A signal goes by its label, or else by the variable's name."""
    clock = Column.of(f"{name}.time", times, unit="s")
    for number, signal in enumerate(signals, 1):
        letters = np.ravel(signal["label"] if "label" in (signals.dtype.names or ()) else "")
        label = "".join(map(str, letters)).strip("<> ")
        own = f"{name}.{label}" if label else f"{name}{number}" if len(signals) > 1 else name
        values = np.atleast_1d(np.squeeze(signal["values"]))
        values = values.T if values.ndim == 2 and len(values) != len(times) == values.shape[1] else values
        found.add(own, values, clock=clock if len(values) == len(times) else None)


def _fields(value: Any) -> dict[str, Any]:
    """Those of a single struct."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {field: value[field].item() for field in value.dtype.names}
    return {}
