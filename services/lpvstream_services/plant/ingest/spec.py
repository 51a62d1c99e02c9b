"""The part of a plant's configuration that says where its channels come from."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from lpvstream import LpvstreamError
from lpvstream._internal import is_number, suggestion
from lpvstream_services.config_table import ConfigTable
from lpvstream_services.payloads.sparkplug import is_data_topic
from lpvstream_services.payloads.values import TICKS_PER_SECOND

_SHARED_KEYS = ("topic", "tags", "time_field", "time_unit", "quality_field", "good_quality", "max_hold")
_CHANNEL_KEYS = ("field", "range", *_SHARED_KEYS)
INGEST_KEYS = ("channels", "max_wait", "rebirth", *_SHARED_KEYS)

HOLD_STEPS = 5
_CHANNELS = 'a table, such as channels.NAME = { topic = "site/TT101" }'


def default_wait(sample_time: float) -> float:
    return max(5.0, 2 * sample_time)


@dataclass(frozen=True)
class Source:
    """Where one channel is found, and which of its values count. None means the default.

    `averaged`: whether values that come faster than the grid are averaged, and not thinned.
    """

    name: str
    topic: str | None
    field: str | None
    tags: tuple[tuple[str, str], ...]
    time_field: str | None
    time_unit: str | None
    quality_field: str | None
    max_hold: float
    low: float
    high: float
    good_quality: tuple[object, ...] | None = None
    output: bool = False
    averaged: bool = True

    def on_samples_topic(self) -> "Source":
        """The same channel in the native payload, to which the settings for its own topic do not apply."""
        return replace(self, tags=(), time_field=None, time_unit=None, quality_field=None, good_quality=None)

    @property
    def bad_value_notice(self) -> str:
        bounded = math.isfinite(self.low) or math.isfinite(self.high)
        outside = f", or outside its range [{self.low:g}, {self.high:g}]" if bounded else ""
        return f"Channel {self.name!r} left a gap: a value was null, not finite, of bad quality{outside}."


@dataclass(frozen=True)
class IngestSpec:
    """`whole_rows`: every message on the samples topic has all channels, so nothing is waited for."""

    sources: tuple[Source, ...]
    sample_time: float
    max_wait: float
    whole_rows: bool
    rebirth: bool = True

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(source.name for source in self.sources)

    def with_outputs(self, outputs: tuple[str, ...], feedthrough: bool) -> "IngestSpec":
        """Say which channels respond to the others.

        The mean over a step leads the value at its start, which only a model with feedthrough can follow.
        An output that is sent on change is fast only at times, so its mean would lead only at times.
        """

        def as_output(source: Source) -> Source:
            periodic = source.max_hold <= HOLD_STEPS * self.sample_time
            return replace(source, output=True, averaged=feedthrough and periodic)

        return replace(self, sources=tuple(as_output(s) if s.name in outputs else s for s in self.sources))

    @classmethod
    def from_table(
        cls, table: Mapping[str, Any], channels: tuple[str, ...], sample_time: float
    ) -> "IngestSpec":
        """Read the `INGEST_KEYS` of a plant's table. Other keys are the caller's business."""
        keys = ConfigTable("", table, table)
        own = keys.get("channels", lambda value: isinstance(value, Mapping), _CHANNELS, {})
        shared = {key: keys.get(key, *_RULES[key]) for key in _SHARED_KEYS if key in table}
        for name in own:
            if name not in channels:
                raise LpvstreamError(
                    f"channels.{name} is no input, output or scheduling channel. {suggestion(name, channels)}"
                )
        settings = [shared | _channel_settings(name, own.get(name, {})) for name in channels]
        sources = tuple(
            _source(name, keys, sample_time) for name, keys in zip(channels, settings, strict=True)
        )
        _check_distinct(sources)
        whole_rows = (
            "max_wait" not in table
            and all(keys.keys() <= {"range", "time_unit"} for keys in settings)
            and len({source.time_unit for source in sources}) <= 1
        )
        if "time" in channels and not whole_rows:
            raise LpvstreamError("'time' can be a channel only when whole rows come on the samples topic.")
        max_wait = keys.get("max_wait", *_RULES["max_wait"], default_wait(sample_time))
        return cls(sources, float(sample_time), float(max_wait), whole_rows, keys.flag("rebirth", True))


def _channel_settings(name: str, table: Any) -> dict[str, Any]:
    keys = ConfigTable(f"channels.{name}", table, _CHANNEL_KEYS)
    return {key: keys.get(key, *_RULES[key]) for key in table}


def _source(name: str, keys: dict[str, Any], sample_time: float) -> Source:
    low, high = keys.get("range", (-math.inf, math.inf))
    topic = unshared(keys.get("topic", ""))
    if is_data_topic(topic):  # sent on change, and its deaths end each hold
        keys = {"time_unit": "ms", "max_hold": math.inf} | keys
    return Source(
        name=name,
        topic=topic or None,
        field=keys.get("field"),
        tags=tuple(sorted((tag, str(value)) for tag, value in keys.get("tags", {}).items())),
        time_field=keys.get("time_field"),
        time_unit=keys.get("time_unit"),
        quality_field=keys.get("quality_field"),
        max_hold=float(keys.get("max_hold", HOLD_STEPS * sample_time)),
        low=float(low),
        high=float(high),
        good_quality=tuple(keys["good_quality"]) if "good_quality" in keys else None,
    )


def _check_distinct(sources: tuple[Source, ...]) -> None:
    names: dict[tuple[Any, ...], str] = {}
    for source in sources:
        place = (source.topic, source.name if source.field is None else source.field, source.tags)
        if (other := names.setdefault(place, source.name)) != source.name:
            raise LpvstreamError(
                f"channels.{other} and channels.{source.name} read the same topic, field and tags. "
                "Give each its own."
            )


def unshared(topic: str) -> str:
    """The filter within a shared subscription. A group would deal a plant's samples out among its members."""
    return re.sub(r"^\$(share/[^/]+|queue)/(?=.)", "", topic)


def is_topic_filter(value: object) -> bool:
    if not isinstance(value, str) or not value or "\0" in value or len(value.encode()) > 65_535:
        return False
    levels = value.split("/")
    return "#" not in levels[:-1] and all(
        level in ("+", "#") or not {"+", "#"} & set(level) for level in levels
    )


def _is_range(value: object) -> bool:
    return (
        isinstance(value, list | tuple)
        and len(value) == 2
        and all(is_number(end, infinite=True) for end in value)
        and value[0] < value[1]
    )


def _is_tags(value: object) -> bool:
    return isinstance(value, Mapping) and all(type(tag) in (str, int) for tag in value.values())


def _is_codes(value: object) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(v, int | str) for v in value)


_TEXT = (lambda value: isinstance(value, str), 'a field name in quotes, with dots for nesting: "motor.speed"')
_RULES = {
    "topic": (
        is_topic_filter,
        'an MQTT topic such as "site/r1/TT101", with + or a final # only as whole levels',
    ),
    "field": _TEXT,
    "time_field": _TEXT,
    "quality_field": _TEXT,
    "good_quality": (_is_codes, 'a list of the codes that mean good, such as [2, 3] or ["OK"]'),
    "tags": (_is_tags, 'a table of texts, such as { plant = "r1" }'),
    "time_unit": (lambda value: value in list(TICKS_PER_SECOND), 'one of "s", "ms", "us" and "ns"'),
    "range": (_is_range, "[low, high] with low below high; either may be infinite"),
    "max_hold": (
        lambda value: is_number(value, infinite=True) and value >= 0,
        "a number of seconds, from 0 to inf",
    ),
    "max_wait": (lambda value: is_number(value) and value > 0, "a positive number of seconds"),
}
