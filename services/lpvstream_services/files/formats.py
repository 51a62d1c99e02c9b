"""Which reader a file needs. Its content decides, since many an export calls its text .xls."""

import gzip
import io
import re
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any, BinaryIO, cast

from lpvstream import LpvstreamError
from lpvstream._internal import suggestion
from lpvstream._internal.tables import listed
from lpvstream_services.files import delimited, excel, instruments, limits, matlab, parquet, tags, variables
from lpvstream_services.files.request import Request, Table

_DEEPEST = 2  # a workbook in an archive
_MOST_MEMBERS = 50  # that are tried in turn
_DENSEST_GZIP = 1033
# By signature: the name, the extra that it may need, and the reader.
_FORMATS: dict[bytes, tuple[str, str, Callable[[BinaryIO, Request], Table]]] = {
    b"PAR1\x15": ("Parquet", "", parquet.read),
    b"TDSm": ("TDMS", "tdms", instruments.read_tdms),
    b"MDF     |UnFinMF ": ("MDF", "mdf", instruments.read_mdf),
    b"\xd0\xcf\x11\xe0": ("a workbook", "excel", excel.read),
    b"\x93NUMPY": ("NumPy arrays", "", variables.read_numpy),
    b".{20}Aclass": ("a Modelica result", "", matlab.read_modelica),
    b"MATLAB [57]": ("a MATLAB file", "matlab", matlab.read),
}


def read_table(stream: Any, name: str, request: Request, depth: int = 1) -> Table:
    """From a file, a pipe or an archive's member, gzipped or not."""
    try:
        with ExitStack() as stack:
            if depth > 1 or not stream.seekable():
                stream = _spooled(stream, stack)
            if _peek(stream, 2) == b"\x1f\x8b":
                packed = stream.seek(0, io.SEEK_END)
                stream.seek(max(packed - 4, 0))
                declared = int.from_bytes(stream.read(4), "little")  # modulo 4 GiB, and anything if cut short
                limits.check(declared if declared < _DENSEST_GZIP * packed else 0, "bytes")
                stream.seek(0)
                stream = _spooled(gzip.GzipFile(fileobj=stream), stack)
            return _read(stream, name, request, depth)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise LpvstreamError("it is compressed, and damaged or cut short.") from None


def _spooled(stream: Any, stack: ExitStack) -> BinaryIO:
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(1 << 26))  # noqa: SIM115
    while block := stream.read(1 << 22):
        limits.check(copy.tell() + len(block), "bytes")
        copy.write(block)
    copy.seek(0)
    return cast(BinaryIO, copy)


def _peek(stream: BinaryIO, size: int) -> bytes:
    stream.seek(0)
    start = stream.read(size)
    stream.seek(0)
    return start


def _read(stream: BinaryIO, name: str, request: Request, depth: int) -> Table:
    size, start = stream.seek(0, io.SEEK_END), _peek(stream, 128)
    if start.startswith((b"\x89HDF", b"# Created by Octave")):
        raise LpvstreamError(
            "it is plain HDF5, or in Octave's own format. Save it with save('record.mat', '-v7')."
        )
    if not start.startswith((b"PAR1", b"TDSm")):  # of these, only the needed columns count
        limits.check(size, "bytes")
    formats = [entry for signature, entry in _FORMATS.items() if re.match(signature, start, re.DOTALL)]
    if name.lower().endswith(".mat") and b"\0" in start[:32]:  # version 4 has no signature
        formats.append(_FORMATS[b"MATLAB [57]"])
    if start.startswith(b"PK\x03\x04"):
        with _library("a workbook or a zip archive", "excel"), zipfile.ZipFile(stream) as archive:
            return _read_zip(stream, archive, request, depth)
    for kind, extra, read in formats:
        with _library(kind, extra):
            return read(stream, request)
    return delimited.read(stream, request)


@contextmanager
def _library(kind: str, extra: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except LpvstreamError:
        raise
    except ImportError:
        raise LpvstreamError(f"reading it needs an extra: pip install 'lpvstream[{extra}]'") from None
    except Exception as error:  # none of the libraries has one exception for a damaged or locked file
        raise LpvstreamError(f"it cannot be read as {kind} ({str(error).strip() or repr(error)}).") from None


def _read_zip(stream: BinaryIO, archive: zipfile.ZipFile, request: Request, depth: int) -> Table:
    members = [name for name in archive.namelist() if not name.endswith("/") and not _is_hidden(name)]
    stream.seek(0)
    if members and all(name.endswith(".npy") for name in members):
        return variables.read_numpy(stream, request)
    limits.check(sum(member.file_size for member in archive.infolist()), "bytes")
    if {"[Content_Types].xml", "mimetype"} & set(members):
        return excel.read(stream, request)
    if depth >= _DEEPEST:
        raise LpvstreamError("it is an archive within an archive. Unpack the outer one.")
    return _read_member(archive, members, request, depth)


def _is_hidden(name: str) -> bool:
    return any(part.startswith((".", "__MACOSX")) for part in PurePosixPath(name).parts)


def _read_member(archive: zipfile.ZipFile, members: list[str], request: Request, depth: int) -> Table:
    """The member that --sheet names, or else the only one that has the channels."""
    if request.sheet and len(members) > 1:
        chosen = [name for name in members if request.sheet in (name, PurePosixPath(name).name)]
        if not chosen:
            raise LpvstreamError(f"it has no member {request.sheet!r}. {suggestion(request.sheet, members)}")
        members, request = chosen, replace(request, sheet=None)
    choose = f"{listed(members)}. Choose one with --sheet."
    if len(members) > _MOST_MEMBERS:
        raise LpvstreamError(f"it holds {len(members):,} files: {choose}")
    tables: dict[str, Table] = {}
    causes: dict[str, LpvstreamError] = {}
    for name in members:
        try:
            with archive.open(name) as member:
                table = read_table(member, name, request, depth + 1)
            tags.check_channels(table, request)
            tables[name] = table
        except LpvstreamError as error:
            causes[name] = error
        if len(tables) > 1:
            raise LpvstreamError(f"several of its files fit, among {choose}")
    if not tables:
        largest = max(causes, key=lambda name: archive.getinfo(name).file_size, default=None)
        raise LpvstreamError(f"{largest}: {causes[largest]}" if largest else "the archive is empty.")
    name, table = tables.popitem()
    table.notes.insert(0, f"reading its member {name!r}")
    return table
