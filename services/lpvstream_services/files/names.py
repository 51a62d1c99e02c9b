"""Which column holds which channel, however its name is spelled."""

import functools
import re
import unicodedata
from collections.abc import Sequence

from lpvstream import LpvstreamError
from lpvstream._internal import suggestion
from lpvstream._internal.records import names as time_names
from lpvstream._internal.tables import listed
from lpvstream_services.files.request import Request

_NUMBERED = re.compile(r"(?:col(?:umn)?[ _]?)?([1-9]\d{0,3})", re.IGNORECASE)


def select(header: Sequence[str], request: Request, kind: str = "column") -> tuple[list[int], list[str]]:
    """The position of each channel in the header, and a note on those that are spelled otherwise."""
    channels = [single_position(name, header, kind) for name in request.channels]
    for name, position in zip(request.channels, channels, strict=True):
        first = request.channels[channels.index(position)]
        if first != name:
            raise LpvstreamError(f"{kind} {header[position]!r} would be both {first!r} and {name!r}.")
    respelled = [
        f"{header[position].strip()!r} as {name!r}"
        for name, position in zip(request.channels, channels, strict=True)
        if header[position].strip() != name
    ]
    return channels, [f"reading {kind} {', '.join(respelled)}"] if respelled else []


def count_channels(header: Sequence[str], request: Request) -> int:
    """How many of the channels this row names."""
    return sum(bool(matches(name, header)) for name in request.channels)


def numbered_position(name: str) -> int | None:
    """The position that a name such as `3` or `column3` stands for."""
    return int(match[1]) - 1 if (match := _NUMBERED.fullmatch(name)) else None


def are_numbers(request: Request) -> bool:
    return all(numbered_position(name) is not None for name in request.channels)


def is_time(name: str) -> bool:
    return time_names.time_rank(name) is not None


def positions(name: str, header: Sequence[str]) -> list[int]:
    """The columns of that name, or else the one of that number."""
    position = numbered_position(name)
    return matches(name, header) or ([position] if position is not None and position < len(header) else [])


def single_position(name: str, header: Sequence[str], kind: str = "column") -> int:
    places = positions(name, header) if kind == "column" else matches(name, header)
    if len(places) > 1:
        which = " and ".join(f"{position + 1} ({header[position]!r})" for position in places)
        advice = "Give its full name or its number." if kind == "column" else "Give its full name."
        raise LpvstreamError(f"{name!r} could be {kind}s {which}. {advice}")
    if not places:
        hint = suggestion(name, [cell.strip() for cell in header if cell.strip()])
        hint = f" {hint}" if hint.endswith("?") else ""
        if not name.isascii() and not "".join(header).isascii():
            hint += " If the names look garbled, give the file's code page, as with --encoding cp1251."
        raise LpvstreamError(
            f"there is no {kind} {name!r}.{hint} The {kind}s are: {listed(header) or 'none'}."
        )
    return places[0]


def matches(name: str, header: Sequence[str]) -> list[int]:
    """The columns that match at the strictest level at which any does."""
    wanted = (name, _plain(name), folded(name), _plain(name), folded(name))
    spellings = [_spellings(cell) for cell in header]
    for level, spelling in enumerate(wanted):
        if places := [position for position, forms in enumerate(spellings) if forms[level] == spelling]:
            return places
    # The end of a path, such as sensor.level or \\server\level. Not a unit, as in rev/min.
    ends = tuple(mark + name.casefold() for mark in "./\\:]")
    return [
        position
        for position, forms in enumerate(spellings)
        if forms[1].casefold().endswith(ends) and not _ends_in_unit(forms[1])
    ]


def stem(name: str) -> str:
    """In lower case, without its unit and the marks between its words."""
    return _spellings(name)[4]


def folded(name: str) -> str:
    return re.sub(r"[\s_]+|(?<=\w)[-.](?=[^\W\d])", "", _plain(name).casefold())


def _ends_in_unit(name: str) -> bool:
    return bool(re.fullmatch(r"[^/]*/ ?(?:[A-Z]|[mk][A-Z]h?|s|h|min)|[-+]?[\d.:/]+", name))


@functools.lru_cache(maxsize=65_536)
def _spellings(cell: str) -> tuple[str, ...]:
    plain = _plain(cell)
    without_unit = match[1] if (match := time_names.WITH_UNIT.fullmatch(plain[:200])) else plain
    return cell.strip(), plain, folded(plain), without_unit, folded(without_unit)


def _plain(name: str) -> str:
    """Without what editors, NumPy and MATLAB put around a name."""
    return unicodedata.normalize("NFKC", name).lstrip("\ufeff#% \t").strip().strip("'\"")
