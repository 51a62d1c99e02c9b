"""Quality flags. The same number is good in one scheme and bad in another, so the flag's name picks one."""

import contextlib
import re
from typing import NamedTuple

from lpvstream_services.payloads.values import to_number

SPARKPLUG = "sparkplug"  # the key of a metric's Quality property

_GOOD_WORDS = ("good", "ok", "valid", "true")
# Both are sought anywhere among the letters of a status, since the words come in any order and spelling.
_ALL_CLEAR = re.compile("no(error|fault|failure)|default")
_TROUBLE = re.compile(
    "bad|uncertain|questionable|unknown|invalid|error|^err|fail|fault|false|broken|burnout|stale|frozen"
    "|substitut|last(known|usable)|initial(value|data)|offline|disconnect|timed?out|lost|loss|unreachable"
    "|unavailable|outof|overrange|underrange|overflow|^nok$|^not(?!running|active)"
    "|not(connected|available|found|ready|responding|ok|good|valid)|no(comm|conn|data|value|signal|respon)"
    "|(not|in)accurate|subnormal|exceeded|(comms?|communication|link)down"
)
_CODE_KEYS = ("code", "value", "symbol", "name")
_DA_GOOD = range(192, 224)  # with its substates and limit bits, and Ignition's 200 to 203
_HDA_HARMLESS = 0x010F0000  # above DA's code: extra, interpolated, raw, calculated and partial
_UA_INFO_TYPE, _UA_INFO_BITS = 0x400, 0x3FF
# The kinds of Good that come with a value. Other upper halves are OPC HDA's flags above DA's Bad.
_UA_GOOD = frozenset(
    [0, *range(0x2D, 0x31), 0x96, 0xA2, 0xA3, 0xA6, 0xDC, 0xE0, *range(0x116, 0x119), *range(0x401, 0x40A)]
)


class Flag(NamedTuple):
    key: str
    code: object


def is_good(flag: Flag, good_codes: tuple[object, ...] | None = None) -> bool:
    """A code that is uncertain, or of no known scheme, is not good. `good_codes` replaces the schemes."""
    key, code = flag.key.lower(), _plain(flag.code)
    if good_codes is not None:
        return code in [_plain(good) for good in good_codes]
    status = "status" in key or (isinstance(flag.code, dict) and "Code" in flag.code)
    if isinstance(code, str):  # a status may also be a state of the device, such as "running"
        if status:
            return not _TROUBLE.search(_ALL_CLEAR.sub("", re.sub("[^a-z]", "", code)))
        return code.startswith(_GOOD_WORDS) or code.endswith("(0x0)")  # Telegraf's OPC UA input
    if isinstance(code, bool):
        return code
    if not isinstance(code, int) or code < 0:
        return False
    match key.rpartition(".")[2]:
        case "qc":  # Siemens Industrial Edge: bad, uncertain, and two kinds of good
            return code in (2, 3)
        case "qx":  # the same, in bits 7 and 6
            return bool(code & 0x80)
        case name if name == SPARKPLUG:
            return code == 192
    if code == 1 or code & ~_HDA_HARMLESS in _DA_GOOD:
        return True
    # OPC UA's plain Good is 0, which as a quality is OPC DA's Bad.
    return _is_ua_good(code) and (status or code > 0xFFFF)


def _is_ua_good(code: int) -> bool:
    return code >> 16 in _UA_GOOD and bool(code & _UA_INFO_TYPE or not code & _UA_INFO_BITS)


def is_ua_failure(number: object) -> bool:
    """Whether a bare number is one of OPC UA's Bad codes. One in 65,536 counts just above 2^31 is too."""
    return type(number) is int and number >> 25 == 0x40 and not number & 0xFFFF


def _plain(code: object) -> object:
    """A whole number, a Boolean or a word in lower case, from however it was spelled or wrapped."""
    if isinstance(code, dict):
        named = {str(key).lower(): inner for key, inner in code.items()}
        # OPC UA leaves out the fields of a plain Good.
        return _plain(next((named[key] for key in _CODE_KEYS if key in named), None if named else 0))
    if isinstance(code, str):
        code = code.strip().lower()
        with contextlib.suppress(ValueError):
            return int(code, 16 if code.startswith("0x") else 10)
        number = to_number(code)
        return int(number) if number is not None and number.is_integer() else code
    return int(code) if isinstance(code, float) and code.is_integer() else code
