"""Which names stand for time, and in which unit."""

import re
import unicodedata

SECONDS_PER_UNIT = {
    r"ns|nanoseconds?": 1e-9,
    r"[uµμ]s|usec|micros|microseconds?": 1e-6,
    r"ms|msec|millis|milliseconds?": 1e-3,
    r"s|se[ck]s?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86_400.0,
}
WITH_UNIT = re.compile(r"(.+?)\s*(?:\((.*)\)|\[(.*)\]|/\s*([^/]+))", re.DOTALL)
_SUFFIX = re.compile(  # time_ms or TimeUS, but not the current i_d
    rf"(.+?)(?:[ _.](?!d$)|(?<=time)(?=[mun]s))({'|'.join(SECONDS_PER_UNIT)}|utc)", re.IGNORECASE
)
_PLAIN_NAMES = ("time", "timestamp", "datetime", "date")
_OTHER_NAMES = re.compile(
    r"ts|last(?:changed|updated)|createdat|utc|epoch"
    r"|.*(?:time(?!r|out|zone|const)|stamp|elapsed|zeit|temps$|tiempo|tijd|时间|時間|время).*"
)


def seconds_per(unit: str) -> float | None:
    for spellings, seconds in SECONDS_PER_UNIT.items():
        if re.fullmatch(spellings, unit.strip(), re.IGNORECASE):
            return seconds
    return None


def time_unit(name: str) -> str:
    """The unit of time in a name such as `Time [ms]`, `time_ms` or `seconds`, or else nothing."""
    stem, unit = _split(name)
    unit = unit or (stem if len(stem) > 2 else "")  # S, H and D alone name other things
    in_seconds = stem.casefold() in ("tout", "x_value")  # as Simulink and LabVIEW write them
    return unit if is_time_unit(unit) else "s" * in_seconds


def is_time_unit(unit: str) -> bool:
    return bool(seconds_per(unit)) and unit not in ("S", "H", "mS", "uS", "μS")  # siemens and henry


def names_a_date(name: str) -> bool:
    return time_rank(name) in (_PLAIN_NAMES.index("date"), _PLAIN_NAMES.index("datetime"))


def time_rank(name: str) -> int | None:
    """Below LIKELY for names that always mean the time, and above it for a mere unit, as in rev/min."""
    stem = _split(name)[0]
    folded = re.sub(r"[\W_]+", "", stem.casefold())
    if folded in _PLAIN_NAMES:
        return _PLAIN_NAMES.index(folded)
    if stem == "t":  # T is a temperature
        return len(_PLAIN_NAMES)
    return LIKELY if _OTHER_NAMES.fullmatch(folded) else LIKELY + 1 if time_unit(name) else None


LIKELY = len(_PLAIN_NAMES) + 1


def _split(name: str) -> tuple[str, str]:
    name = unicodedata.normalize("NFKC", name[:200]).lstrip("\ufeff#% \t").strip().strip("'\"")
    match = WITH_UNIT.fullmatch(name)
    if match and match[match.lastindex or 0].strip().lower() == "time":  # Date/Time
        return name, ""
    match = match or _SUFFIX.fullmatch(name)
    return (match[1], match[match.lastindex or 0].strip()) if match else (name, "")
