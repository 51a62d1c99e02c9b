"""InfluxDB line protocol, Telegraf's default output: `measurement,tag=a field=1.5,count=2i timestamp`."""

import re
from typing import Any

from lpvstream_services.payloads.decoding import MAX_ROWS, PayloadError, quote, too_many

_MAX_PAIRS = 600_000

# The quantifiers are possessive, so that matching takes linear time on any text.
_MEASUREMENT = r"(?:[^\\, \n]|\\.)++"
_NAME = r"(?:[^\\,= \n]|\\.)++"
_VALUE = r'"(?:[^\\"]|\\.)*+"|[^", \r\n]++'
_POINT = re.compile(
    rf"(?P<name>{_MEASUREMENT})(?P<tags>(?:,{_NAME}={_NAME})*+) ++"
    rf"(?P<fields>{_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)(?: ++(?P<time>-?\d++))?+[ \t\r]*+(?:\n|\Z)"
)
_BLANKS_AND_COMMENTS = re.compile(r"(?:\s++|#[^\n]*+)*+")
_TAG = re.compile(rf",({_NAME})=({_NAME})")
_FIELD = re.compile(rf"({_NAME})=({_VALUE}),?")
_ESCAPE = re.compile(r"\\([\\,= ])")
_BOOLEANS = {"t": True, "true": True, "f": False, "false": False}


def parse_lines(text: str) -> list[dict[str, Any]]:
    """The points in `text`, in the shape of Telegraf's JSON."""
    if text.count("=") > _MAX_PAIRS:
        raise too_many(_MAX_PAIRS, "tags and fields")
    points: list[dict[str, Any]] = []
    position = _skip(text, 0)
    while position < len(text):
        match = _POINT.match(text, position)
        if match is None:
            line = text[position : position + 200].partition("\n")[0]
            raise PayloadError(f"{quote(line)} is not a number, JSON, msgpack or line protocol")
        if len(points) == MAX_ROWS:
            raise too_many(MAX_ROWS, "rows")
        points.append(
            {
                "name": _unescape(match["name"]),
                "tags": {_unescape(key): _unescape(value) for key, value in _TAG.findall(match["tags"])},
                "fields": {_unescape(key): _value(value) for key, value in _FIELD.findall(match["fields"])},
                "timestamp": match["time"],
            }
        )
        position = _skip(text, match.end())
    return points


def _skip(text: str, position: int) -> int:
    match = _BLANKS_AND_COMMENTS.match(text, position)
    return match.end() if match else position


def _unescape(name: str) -> str:
    return _ESCAPE.sub(r"\1", name) if "\\" in name else name


def _value(text: str) -> str | float | bool:
    if text.startswith('"'):
        return text[1:-1]
    if text.lower() in _BOOLEANS:
        return _BOOLEANS[text.lower()]
    try:
        return float(text[:-1] if text.endswith(("i", "u")) else text)
    except ValueError:
        raise PayloadError(f"{quote(text)} is not a field value of line protocol") from None
