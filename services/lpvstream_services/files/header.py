"""Find the table's header among the first rows of a text file or a sheet, below titles and settings."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from lpvstream import LpvstreamError
from lpvstream._internal.tables import is_missing, is_number, looks_like_time
from lpvstream_services.files import limits, names
from lpvstream_services.files.request import Request

Row = tuple[int, list[str]]  # the number that the user sees, and the cells

HEAD_ROWS = 500  # the header is among these
COMMENT_MARKS = ("#", "%", "//")
_HEAD_CELLS = 300_000
_MOST_UNITS_ROWS = 4
_TIMESTAMP = re.compile(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d")


@dataclass(frozen=True)
class Header:
    cells: list[str]  # as the file has them; empty if it has no header
    names: list[str]
    units: list[str]
    settings: list[str]  # the rows above the data, as lines
    data: Sequence[Row]  # the rest of the rows seen
    notes: tuple[str, ...] = ()


def first_rows(rows: Iterator[Row]) -> list[Row]:
    """The rows that may be the header, with the units and the first samples. Of very wide rows, fewer."""
    head, cells = [], 0
    for row in rows:
        limits.check(len(row[1]), "columns")
        head.append(row)
        if len(head) == HEAD_ROWS + 20 or (cells := cells + len(row[1])) > _HEAD_CELLS:
            break
    return head


def best_candidate(head: Sequence[Row], request: Request) -> tuple[tuple[int, int], int]:
    """The likeliest header's score and index. The score counts the channels it names, and then its labels."""
    best, best_index, data_began = (0, 0), 0, False
    heading_width = 0  # of the last row that names a time and holds no value
    for index, (_, cells) in enumerate(head[:HEAD_ROWS]):
        labels = sum(cell in request.channels or is_label(cell) for cell in cells)
        if labels:
            named, has_values = names.count_channels(cells, request), is_data(cells)
            names_time = not has_values and len(cells) > 2 and _names_a_time(cells)
            is_sample = has_values and (len(cells) <= heading_width or any(map(_TIMESTAMP.search, cells)))
            if is_sample and named < max(len(request.channels), 2):
                named = labels = 0  # a row of one tag names its channel too
            heading_width = len(cells) if names_time else heading_width
            # Of two rows that name as much, the one nearer to the data is the header.
            nearer = named or labels > best[1] or (names_time and 2 * labels >= best[1])
            below_settings = names_time and not named and labels > best[1]
            if named > best[0] or (named == best[0] and nearer and (not data_began or below_settings)):
                best, best_index, data_began = (named, labels), index, False
                continue
        wide_enough = sum(map(bool, cells)) >= best[1] or len(cells) == heading_width
        if is_data(cells) and wide_enough and best[1] >= len(request.channels):
            data_began = True
            if best[0] == len(request.channels):
                break
    return best, best_index


def find(head: Sequence[Row], request: Request) -> Header:
    if not any(cell.strip() for _, cells in head for cell in cells):
        raise LpvstreamError("it is empty.")
    (named, labels), index = best_candidate(head, request)
    cells, rest = head[index][1], [row for row in head[index + 1 :] if "".join(row[1]).strip()]
    heads_data = (
        labels and not is_data(cells) and any(len(row) == len(cells) and is_data(row) for _, row in rest[:9])
    )
    complete = named == len(request.channels)
    by_number = names.are_numbers(request)
    if by_number and complete and is_data(cells) and not _is_header_of_numbers(cells, request, head[:index]):
        complete = False
    if not complete and not heads_data and (by_number or _is_tagged(head)):
        return _without_names(head, request)
    if not labels:
        raise LpvstreamError(
            "no row names the columns. Give them by number, such as -u 2 -y 3 --time 1." + limit_hint(head)
        )
    units, settings = [""] * len(cells), ["\t".join(row) for _, row in head[:index]] + list(cells)
    channels = [position for name in request.channels for position in names.matches(name, cells)]
    for _ in range(_MOST_UNITS_ROWS):
        while rest and is_comment(rest[0][1]):
            settings.append("\t".join(rest.pop(0)[1]))
        if not rest or not _holds_units(below := rest[0][1] + [""] * len(cells), channels):
            break
        del rest[0]
        units = [unit or cell.strip("()[] ") for unit, cell in zip(units, below, strict=False)]
        settings += ["\t".join(pair) for pair in zip(cells, below, strict=False)]
    return _with_nameless_columns(Header(cells, _names_moved_to_values(cells, rest), units, settings, rest))


def _with_nameless_columns(header: Header) -> Header:
    """With nameless columns where every row has more cells: R's row numbers, or a cycler's last columns."""
    rows = [cells for _, cells in header.data[:20]]
    extra = len(rows[0]) - len(header.cells) if len(rows) > 2 else 0
    if (
        extra <= 0
        or len(set(map(len, rows))) > 1
        or not any("".join(cells[-extra:]).strip() for cells in rows)
    ):
        return header
    blank = [""] * extra
    if extra == 1 and [cells[0] for cells in rows] == [str(number + 1) for number in range(len(rows))]:
        note = "the rows have a cell more than the header, and the first is taken for their number"
        return replace(header, names=blank + header.names, units=blank + header.units, notes=(note,))
    has_points = any("." in cell and is_number(cell) for cell in rows[-1])  # so no decimal commas split cells
    if extra > 1 and has_points:
        note = f"the rows have {extra} cells more than the header, and the last are taken to have no name"
        return replace(header, names=header.names + blank, units=header.units + blank, notes=(note,))
    return header


def limit_hint(head: Sequence[Row]) -> str:
    return f" The header must be among the first {HEAD_ROWS} rows." if len(head) > HEAD_ROWS else ""


def _names_a_time(cells: list[str]) -> bool:
    return any(map(names.is_time, cells)) and not cells[0].startswith("#datatype")


def _is_header_of_numbers(cells: list[str], request: Request, above: Sequence[Row]) -> bool:
    """Whether a row that holds the channels' numbers is a header, and not a sample that happens to."""
    first = not any(len(row) == len(cells) and is_data(row) for _, row in above)
    return first and all(cell.strip().isdecimal() or not is_value(cell) for cell in cells)


def _is_tagged(head: Sequence[Row]) -> bool:
    """Whether the first row is already a tag's sample."""
    return all(
        len(cells) > 2 and any(map(looks_like_time, cells)) and any(map(is_label, cells))
        for _, cells in head[:5]
    )


def _without_names(head: Sequence[Row], request: Request) -> Header:
    wanted = [p for p in map(names.numbered_position, request.channels) if p is not None]

    def is_sample(cells: list[str]) -> bool:
        return is_data(cells) and all(p < len(cells) and is_value(cells[p]) for p in wanted)

    samples = [index for index, (_, cells) in enumerate(head) if is_sample(cells) and not is_comment(cells)]
    if not samples:
        raise LpvstreamError(
            f"no row has numbers in columns {', '.join(request.channels)}.{limit_hint(head)}"
        )
    width = len(head[samples[len(samples) // 2]][1])
    first = next(index for index in samples if len(head[index][1]) == width)
    settings = ["\t".join(cells) for _, cells in head[: first + 20]]  # some scopes write them beside the data
    return Header([], [str(position + 1) for position in range(width)], [""] * width, settings, head[first:])


def _holds_units(cells: list[str], channels: list[int]) -> bool:
    if channels and all(is_label(cells[position]) for position in {0, *channels}) and 0 not in channels:
        return True  # whatever stands beside them, such as a scope's increment
    cells = [cell for cell in cells if cell.strip() != "1"]  # 1 is a unit too
    return not is_data(cells) and any(map(is_label, cells))


def _names_moved_to_values(header: list[str], rows: Sequence[Row]) -> list[str]:
    """A tag's name may stand over its times, with its values beside them under no name."""
    shown, first = [cell.strip() for cell in header], rows[0][1] if rows else []
    for position in range(min(len(shown), len(first)) - 1):
        name, (cell, after) = shown[position], first[position : position + 2]
        over_times = name and not names.is_time(name) and looks_like_time(cell)
        if over_times and not header[position + 1].strip() and after.strip() and not looks_like_time(after):
            shown[position : position + 2] = "", name
    return shown


def is_comment(cells: list[str]) -> bool:
    first = cells[0].strip()
    return first.startswith(COMMENT_MARKS) and not is_missing(first)


def is_value(cell: str) -> bool:
    return is_number(cell) or bool(_TIMESTAMP.search(cell))


def is_data(cells: list[str]) -> bool:
    return any(map(is_value, cells))


def is_label(cell: str) -> bool:
    return not is_missing(cell) and not is_value(cell)
