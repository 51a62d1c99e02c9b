"""Which channel each value of a message belongs to."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from lpvstream._internal import suggestion
from lpvstream_services.payloads.decoding import PayloadError, quote
from lpvstream_services.payloads.readings import Reading, Tags
from lpvstream_services.payloads.sparkplug import is_data_topic, subscriptions
from lpvstream_services.payloads.values import to_number, to_seconds
from lpvstream_services.plant.ingest.spec import IngestSpec, Source

_SERIES_REMEMBERED = 16
_MIXED_WAITS = 6
_FIELDS_OFFERED = 20
_ANY = "*"  # as the value of a tag

_Series = tuple[str, str, Tags]


class Value(NamedTuple):
    """`number` is NaN if unusable, and `why_bad` then says why. `time` and `sent` are seconds, or None."""

    channel: int
    number: float
    time: float | None
    sent: float | None
    why_bad: str | None
    historical: bool = False


@functools.lru_cache(4096)
def topic_matches(pattern: str, topic: str) -> bool:
    """Whether the MQTT filter `pattern` takes `topic`."""
    wanted, levels = pattern.split("/"), topic.split("/")
    if topic.startswith("$") and wanted[0] in ("+", "#"):
        return False
    if wanted[-1] == "#":
        wanted = wanted[:-1]
        levels = levels[: len(wanted)]
    return len(wanted) == len(levels) and all(a in ("+", b) for a, b in zip(wanted, levels, strict=True))


class Router:
    """Every channel can also come by its own name on the samples topic, which is where `replay` sends it."""

    def __init__(self, spec: IngestSpec, samples_topic: str) -> None:
        self._sources, self._samples_topic = spec.sources, samples_topic
        self._mixed_seconds = _MIXED_WAITS * spec.max_wait
        self._series: list[list[_Series]] = [[] for _ in spec.sources]
        self._mixed: list[tuple[float, str]] = [(-math.inf, "") for _ in spec.sources]
        self._offered: list[list[str] | None] = [None for _ in spec.sources]
        self._field_names = [self._names(source) for source in spec.sources]
        # A key that a channel reads, such as a motor's current `id`, tells no series from another.
        measured = {(source.field or source.name).rpartition(".")[2] for source in spec.sources}
        self._no_marks = [measured | {key for key, tag in s.tags if tag == _ANY} for s in spec.sources]
        own_topics = (t for source in spec.sources if source.topic for t in subscriptions(source.topic))
        self.topics = tuple(dict.fromkeys([samples_topic, *own_topics]))

    def _names(self, source: Source) -> set[str]:
        """With no field set: the channel's name, or a bare value on a topic that it has to itself."""
        if source.field is not None:
            return {source.field}
        sharing = [other for other in self._sources if (other.topic, other.field) == (source.topic, None)]
        return {source.name, ""} if source.topic and len(sharing) == 1 else {source.name}

    def fed_by(self, topic: str) -> list[int]:
        """The channels whose values last came on `topic`, as far as that is known."""
        return [
            channel
            for channel, (source, series) in enumerate(zip(self._sources, self._series, strict=True))
            if source.topic and (series[-1][0] if series else source.topic) == topic
        ]

    def route(
        self, topic: str, find: Callable[[str | None, str | None], list[Reading]], now: float
    ) -> list[Value]:
        """The values that this plant wants. `find` gives a message's readings by time and quality field."""
        found: dict[tuple[str | None, str | None], list[Reading]] = {}
        matches: list[tuple[Reading, Value]] = []
        for channel, source in enumerate(self._sources):
            if topic_matches(source.topic or self._samples_topic, topic):
                names = self._field_names[channel]
            elif topic == self._samples_topic:
                source, names = source.on_samples_topic(), {source.name}
            else:
                continue
            keys = (source.time_field, source.quality_field)
            if keys not in found:
                found[keys] = find(*keys)
            tags = {tag for tag in source.tags if tag[1] != _ANY}
            mine = [r for r in found[keys] if not names.isdisjoint(r.names) and tags.issubset(r.tags + r.ids)]
            matches += [(reading, _convert(channel, source, reading)) for reading in mine]
            if not mine and found[keys] and not self._series[channel]:
                self._offered[channel] = _numeric_fields(found[keys])
        return [self._unmixed(value, self._series_of(topic, r, value.channel), now) for r, value in matches]

    def _series_of(self, topic: str, reading: Reading, channel: int) -> _Series:
        ignored = self._no_marks[channel]
        return topic, reading.names[0], tuple(t for t in reading.tags + reading.ids if t[0] not in ignored)

    def _unmixed(self, value: Value, series: _Series, now: float) -> Value:
        """Void a value while several series take turns to feed its channel. A new one may take over."""
        channel, recent = value.channel, self._series[value.channel]
        if not recent or recent[-1] != series:
            if series in recent:
                self._mixed[channel] = (now, _mixed_notice(self._sources[channel].name, series, recent[-1]))
                recent.remove(series)
            recent[:] = [*recent[-_SERIES_REMEMBERED:], series]
        since, why_bad = self._mixed[channel]
        return (
            value._replace(number=math.nan, why_bad=why_bad)
            if abs(now - since) < self._mixed_seconds
            else value
        )

    def explain_absence(self, channel: int) -> str:
        """Why a channel may have had no value so far."""
        source, offered = self._sources[channel], self._offered[channel]
        start = f"Channel {source.name!r} has had no value yet"
        topic, field = source.topic or self._samples_topic, source.field or source.name
        if offered is None and is_data_topic(topic):
            return f"{start} on {topic!r}: no birth has come. Is that node online, under those names?"
        if offered is None:
            return (
                f"{start} on {topic!r}. If it is sent only on change, retain it and set its max_hold to inf."
            )
        if field in offered and source.tags:
            return f"{start}: no field {field!r} on {topic!r} has the tags {dict(source.tags)}."
        hint = f" {suggestion(field, offered)}" if any(offered) else ""
        return f"{start}: messages on {topic!r} have no field {field!r}.{hint}"


def _convert(channel: int, source: Source, reading: Reading) -> Value:
    if isinstance(reading.stamp, list):
        raise PayloadError(f"the columns differ in length: {source.name!r} does not have one value per time")
    if reading.stamp is None and source.time_field:
        raise PayloadError(f"the payload has no time_field {source.time_field!r} for channel {source.name!r}")
    time = None if reading.stamp is None else to_seconds(reading.stamp, source.time_unit)
    try:
        sent = None if reading.sent is None else to_seconds(reading.sent, source.time_unit)
    except PayloadError:
        sent = None
    number = to_number(reading.value)
    if flaws := reading.flaws(source.good_quality):
        why_bad = (
            f"Channel {source.name!r} left a gap: its quality is {quote(flaws[0])}. "
            "If that means good at your source, list the good codes in good_quality."
        )
    elif number is None:
        why_bad = f"Channel {source.name!r} left a gap: {quote(reading.value)} is not a number."
    elif math.isfinite(number) and source.low <= number <= source.high:
        return Value(channel, number, time, sent, None, reading.historical)
    else:
        why_bad = source.bad_value_notice
    return Value(channel, math.nan, time, sent, why_bad, reading.historical)


def _numeric_fields(readings: list[Reading]) -> list[str]:
    fields = dict.fromkeys(r.names[0] for r in readings if to_number(r.value) is not None)
    return [field[:80] for field in fields if field.isprintable()][:_FIELDS_OFFERED]


def _mixed_notice(name: str, one: _Series, other: _Series) -> str:
    start = f"Channel {name!r} is left empty, as several series match it"
    if one[0] != other[0]:
        return f"{start}. Narrow its topic."
    keys = sorted({key for key, _ in set(one[2]) ^ set(other[2])})
    if not keys:
        return f"{start}. Set its field."
    return (
        f'{start}. Pick one with tags: they differ in {quote(keys)}. If they are one, give that tag as "*".'
    )
