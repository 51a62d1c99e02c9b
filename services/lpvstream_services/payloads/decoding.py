"""Payload bytes to plain maps, lists and scalars, within stated limits."""

import codecs
import contextlib
import json
import reprlib
from typing import Any

import msgpack

from lpvstream import LpvstreamError

MAX_PAYLOAD_BYTES = 16 * 2**20
MAX_ROWS = 100_000
MAX_DEPTH = 32
# One byte can decode to 70, so these two are counted before anything is built.
MAX_ITEMS = 2_000_000
MAX_CONTAINERS = 300_000
MAX_NAME_CHARACTERS = 32_000_000

SET_ASIDE = b"\xc1set aside"  # stands in for a payload that no process survives

_MSGPACK_LISTS = frozenset([*range(0x90, 0xA0), 0xDC, 0xDD])  # by their first byte
_MSGPACK_MAPS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])

_TOO_DEEP = f"the payload is nested more than {MAX_DEPTH} levels deep"


class PayloadError(LpvstreamError):
    """A message cannot be read. The text names the cause."""


class Text(str):
    """A payload that is neither msgpack nor a JSON map or list: a bare value, or line protocol."""


class NameBudget:
    """A long key above many values is short in the payload, but is repeated in the name of each."""

    def __init__(self) -> None:
        self._left = MAX_NAME_CHARACTERS

    def spend(self, characters: int) -> None:
        self._left -= characters
        if self._left < 0:
            raise too_many(MAX_NAME_CHARACTERS, "characters in the full names and tags of its values")


def too_many(limit: int, things: str) -> PayloadError:
    return PayloadError(f"the payload has more than {limit:,} {things}; send it in several messages")


def quote(value: object) -> str:
    """A short, printable form of something from a payload."""
    return reprlib.repr(str(value) if isinstance(value, Text) else value)


def check_size(payload: bytes) -> None:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise PayloadError(f"the payload is too large: the limit is {MAX_PAYLOAD_BYTES // 2**20} MiB")
    if payload == SET_ASIDE:
        raise PayloadError("the payload ends the process that reads it, so it was set aside in state_dir")


def decode(payload: bytes) -> Any:
    """The msgpack or JSON document in `payload`, or else its `Text`."""
    check_size(payload)
    # Text may also start above ASCII, so a failure to unpack is not final.
    if payload and payload[0] >= 0x80:
        if len(payload) > MAX_CONTAINERS:
            _check_counts(*_count_msgpack(payload))
        try:
            return msgpack.unpackb(
                payload,
                timestamp=1,
                strict_map_key=False,
                max_array_len=MAX_ROWS,
                ext_hook=lambda _code, data: data,
            )
        except msgpack.StackError:
            raise PayloadError(_TOO_DEEP) from None
        except (ValueError, TypeError, OverflowError) as error:
            if "max_array_len" in str(error) and len(payload) > MAX_ROWS:
                raise too_many(MAX_ROWS, "rows") from None
    return _decode_text(payload)


def _check_counts(items: int, containers: int) -> None:
    if items > MAX_ITEMS:
        raise too_many(MAX_ITEMS, "keys and values")
    if containers > MAX_CONTAINERS:
        raise too_many(MAX_CONTAINERS, "maps and lists")


def _count_msgpack(payload: bytes) -> tuple[int, int]:
    """The items and the containers, up to the first limit that is passed or the first fault."""
    reader = msgpack.Unpacker()
    reader.feed(payload)
    items, containers, unread = 0, 0, 1
    with contextlib.suppress(ValueError, IndexError, msgpack.UnpackException):
        while unread and items <= MAX_ITEMS and containers <= MAX_CONTAINERS:
            unread -= 1
            first = payload[reader.tell()]
            if first in _MSGPACK_LISTS:
                size = reader.read_array_header()
            elif first in _MSGPACK_MAPS:
                size = 2 * reader.read_map_header()
            else:
                reader.skip()
                continue
            if size > len(payload):  # text that only starts like msgpack
                break
            items, containers, unread = items + size, containers + 1, unread + size
    return items, containers


def _decode_text(payload: bytes) -> Any:
    wide = payload.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        # PLC string buffers are often sent with their NUL padding.
        text = payload.decode("utf-16" if wide else "utf-8-sig").strip(" \t\r\n\0")
    except UnicodeDecodeError:
        raise PayloadError(f"the payload is neither msgpack nor UTF-8 text: {quote(payload[:40])}") from None
    if not text.startswith(("{", "[", '"')):
        return Text(text)
    if len(text) > MAX_CONTAINERS:  # signs within quotes count too
        _check_counts(text.count(",") + text.count('":'), text.count("{") + text.count("["))
    try:
        return json.loads(text)
    except RecursionError:
        raise PayloadError(_TOO_DEEP) from None
    except ValueError as error:
        raise PayloadError(f"the payload is not valid JSON: {error}") from None


def check_shape(document: Any) -> None:
    """Refuse a document that is nested too deeply or has too long a list."""
    level = [document] if isinstance(document, dict | list) else []
    for _ in range(MAX_DEPTH):
        if not level:
            return
        if max(map(len, level)) > MAX_ROWS:
            raise too_many(MAX_ROWS, "rows")
        level = [
            child
            for node in level
            for child in (node.values() if type(node) is dict else node)
            if type(child) in (dict, list)
        ]
    if level:
        raise PayloadError(_TOO_DEEP)
