"""The starting configuration that `inspect` prints. It loads as it stands; the roles in it are guesses."""

import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from lpvstream_services.mqtt import BrokerSettings
from lpvstream_services.payloads.broker_scan import HeardSeries
from lpvstream_services.payloads.sparkplug import is_data_topic
from lpvstream_services.plant.ingest.spec import HOLD_STEPS, default_wait
from lpvstream_services.plant.spec import TOPIC_ROOT

_MOST_IN_USE = 8
_MOST_LISTED = 100
_QUIET_STEPS = 60
_BROKER_KEYS = ("protocol", "username", "password_env", "password_file", "ca_file", "cert_file", "key_file")
_SAMPLES_TOPIC = re.compile(rf"{TOPIC_ROOT}/([^/_][^/]*)/samples")
_LIKE_INPUT = re.compile(r"^u\d*$|valve|setpoint|(^|_)(sp|op|mv|cmd)($|_)|input|current|heater|duty", re.I)
_LIKE_SCHEDULING = re.compile(r"^(p\d*|soc)$")
_SAYS_NOTHING = ("", "value", "v", "val")


def is_own_topic(topic: str) -> bool:
    """Whether a topic carries a service's results or commands, and no measurements."""
    return topic.startswith(f"{TOPIC_ROOT}/") and not _SAMPLES_TOPIC.fullmatch(topic)


def starting_configuration(broker: BrokerSettings, series: list[HeardSeries]) -> str:
    """TOML with one plant per samples topic, and one more for all other topics."""
    native: dict[str, list[HeardSeries]] = defaultdict(list)
    foreign: list[HeardSeries] = []
    for one in series:
        match = _SAMPLES_TOPIC.fullmatch(one.topic)
        (native[match[1]] if match and one.name and not one.tags else foreign).append(one)
    lines = ['state_dir = "state"', "", "[broker]", _entry("url", broker.url)]
    lines += [_entry(key, str(getattr(broker, key))) for key in _BROKER_KEYS if getattr(broker, key)]
    if broker.embedded:
        lines.append("embedded = true")
    for plant, own in native.items():
        lines += _plant(plant, {one.name: one for one in own}, located=False)
    if foreign:
        free_name = next(name for n in range(len(native) + 1) if (name := f"plant{n or ''}") not in native)
        lines += _plant(free_name, dict(zip(_channel_names(foreign), foreign, strict=True)), located=True)
    return "\n".join(lines) + "\n"


def _plant(plant: str, channels: dict[str, HeardSeries], located: bool) -> Iterator[str]:
    by_promise = sorted(channels, key=lambda name: (not channels[name].varies, channels[name].period is None))
    used = [name for name in channels if name in by_promise[:_MOST_IN_USE]]
    periods = Counter(period for name in used if (period := channels[name].period) is not None)
    sample_time = min(periods, key=lambda period: (-periods[period], period), default=1.0)
    yield from ("", f"[plants.{_key(plant)}]")
    yield "# The roles are guesses. Inputs drive the plant, outputs respond, and scheduling"
    yield "# expressions say where it operates. Remove what does not belong to this plant."
    roles = _roles(used)
    yield from (_entry(role, names) for role, names in roles.items())
    yield _entry("sample_time", sample_time) + ("" if periods else "  # no regular rate was seen")
    if any(channels[name].too_coarse for name in used):
        yield "# Several samples share each timestamp. Publish finer ones to sample faster than this."
    batch = max(channels[name].batch / channels[name].ticks for name in used)
    if len({channels[name].topic for name in used}) > 1 and 2 * batch > default_wait(sample_time):
        yield _entry("max_wait", float(math.ceil(2 * batch))) + "  # values come in batches"
    if not located:
        if unit := channels[used[0]].time_unit:
            yield _entry("time_unit", unit)
        return
    yield from ("", f"[plants.{_key(plant)}.channels]")
    for name in [*used, *by_promise[_MOST_IN_USE:_MOST_LISTED]]:
        settings = _channel_settings(channels[name], list(channels.values()), sample_time)
        on_change = settings.get("max_hold") == math.inf
        if on_change and name in roles["outputs"]:  # a dead sensor must not pass for a plant at rest
            settings["max_hold"] = max(
                _QUIET_STEPS * sample_time, math.ceil(3 * channels[name].longest_spacing)
            )
        remark = "  # taken to be sent on change" if on_change else ""
        yield ("" if name in used else "# ") + _entry(name, settings) + remark


def _roles(names: list[str]) -> dict[str, list[str]]:
    scheduling = [name for name in names if _LIKE_SCHEDULING.search(name)]
    inputs = [name for name in names if _LIKE_INPUT.search(name)]
    outputs = [name for name in names if name not in inputs + scheduling]
    if not outputs:
        outputs = [(inputs or scheduling).pop()]
    elif not inputs and len(outputs) > 1:
        inputs = [outputs.pop(0)]
    return {"inputs": inputs, "outputs": outputs, "scheduling": scheduling}


def _channel_settings(
    series: HeardSeries, everything: list[HeardSeries], sample_time: float
) -> dict[str, Any]:
    settings: dict[str, Any] = {"topic": series.topic}
    neighbours = [other for other in everything if other.topic == series.topic]
    if series.name or len(neighbours) > 1:
        settings["field"] = series.name
    if tags := _telling_tags(series, neighbours):
        settings["tags"] = tags
    if is_data_topic(series.topic):
        return settings
    if series.time_unit:
        settings["time_unit"] = series.time_unit
    if series.period is None:
        settings["max_hold"] = math.inf
    elif 2 * series.period > HOLD_STEPS * sample_time:
        settings["max_hold"] = 2 * series.period
    return settings


def _telling_tags(series: HeardSeries, others: list[HeardSeries]) -> dict[str, str]:
    """The tags by which `series` differs from others of its name."""
    twins = [other for other in others if other.name == series.name]
    return {tag[0]: tag[1] for tag in series.tags if any(tag not in twin.tags for twin in twins)}


def _channel_names(series: list[HeardSeries]) -> list[str]:
    """Short, distinct names that an expression can use without quotes."""
    by_name = defaultdict(list)
    for one in series:
        by_name[one.name].append(one)
    words = []
    for one in series:
        fields = [word for word in one.name.split(".") if word.lower() not in _SAYS_NOTHING]
        tags = _telling_tags(one, by_name[one.name]).values()
        fields = (
            [word for field in fields for word in field.split("/")] if is_data_topic(one.topic) else fields
        )
        levels = [level for level in one.topic.split("/") if level.lower() not in _SAYS_NOTHING]
        words.append([*levels, *fields[:-1], *tags, *fields[-1:]])
    lengths = [1] * len(series)
    for _ in range(max(map(len, words)) + 1):
        names = [_identifier(own[-length:]) for own, length in zip(words, lengths, strict=True)]
        counts = Counter(names)
        lengths = [length + (counts[name] > 1) for name, length in zip(names, lengths, strict=True)]
    distinct: dict[str, None] = {}
    for name in names:
        while name in distinct or name == "time":
            name += "_"
        distinct[name] = None
    return list(distinct)


def _identifier(words: list[str]) -> str:
    name = re.sub(r"\W+", "_", "_".join(words)).strip("_")
    return name if name[:1].isalpha() else f"tag_{name}"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _entry(key: str, value: Any) -> str:
    return f"{_key(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_entry(key, item) for key, item in value.items()) + " }"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
