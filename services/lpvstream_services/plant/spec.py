"""One plant's settings, read from its table in the configuration. Does not import Numba."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lpvstream import LpvstreamError
from lpvstream._internal import (
    OPTION_NAMES,
    Options,
    Signals,
    is_number,
    positive_seconds,
    suggestion,
    whole_number,
)
from lpvstream_services.plant.ingest import INGEST_KEYS, IngestSpec

TOPIC_ROOT = "lpvstream"

_SIGNAL_KEYS = ("inputs", "outputs", "scheduling")
_OWN_KEYS = (
    *_SIGNAL_KEYS,
    "sample_time",
    "window",
    "realize_every",
    "false_alarm_interval",
    "running",
    "running_above",
    "baseline",
    "model",
    "compact",
    "pinned",
)
_DEFAULT_WINDOW = 10_000
_DEFAULT_FALSE_ALARM_INTERVAL = 1_000_000
_DEFAULT_RUNNING_ABOVE = 0.5
_MAX_WINDOW = 10_000_000
_MAX_NAME_LENGTH = 200


@dataclass(frozen=True)
class PlantSpec:
    """What a Pipeline needs to know. `sample_time` is in seconds, the other numbers in samples."""

    name: str
    signals: Signals
    options: Options
    sample_time: float
    window: int
    realize_every: int
    false_alarm_interval: int
    ingest: IngestSpec
    running: str | None = None  # the channel that says when the plant runs
    running_above: float = _DEFAULT_RUNNING_ABOVE
    baseline: tuple[Path, ...] = ()
    model: Path | None = None
    compact: bool = False  # whether snapshots keep dead time as numbers
    pinned: bool = False  # whether a person approves each model, from the first

    @classmethod
    def from_table(cls, name: str, table: Mapping[str, Any], base_dir: Path = Path()) -> "PlantSpec":
        """Validate the TOML table `[plants.NAME]`. Paths in it are relative to `base_dir`."""
        try:
            _check_name(name)
            _check_keys(table)
            signals = _signals(table)
            sample_time = _sample_time(table)
            window = _count(table, "window", _DEFAULT_WINDOW, least=100, most=_MAX_WINDOW)
            options = Options.from_mapping(_subset(table, OPTION_NAMES))
            options.dependence(signals.scheduling)  # raises if `depends` names an unknown expression
            options.given_delays(signals.inputs)  # and so if `delays` names an unknown input
            running, running_above = _running(table)
            baseline = table.get("baseline", [])
            return cls(
                name=name,
                signals=signals,
                options=options,
                sample_time=sample_time,
                window=window,
                realize_every=_count(table, "realize_every", window // 5, least=1),
                false_alarm_interval=_count(
                    table, "false_alarm_interval", _DEFAULT_FALSE_ALARM_INTERVAL, least=10_000
                ),
                ingest=IngestSpec.from_table(
                    _subset(table, INGEST_KEYS), _channels(signals, running), sample_time
                ),
                compact=_flag(table, "compact"),
                pinned=_flag(table, "pinned"),
                running=running,
                running_above=running_above,
                baseline=tuple(
                    _path("baseline", name, '["healthy.csv"]', base_dir)
                    for name in (baseline if isinstance(baseline, list) else [baseline])
                ),
                model=_path("model", table["model"], '"model.json"', base_dir) if "model" in table else None,
            )
        except LpvstreamError as error:
            raise LpvstreamError(f"plants.{name}: {error}") from None

    @property
    def channels(self) -> tuple[str, ...]:
        """The columns of the plant's tables."""
        return _channels(self.signals, self.running)

    def runs(self, table: np.ndarray) -> np.ndarray | None:
        """Per row, False where the `running` channel says that the plant is off. None without one."""
        return (
            None
            if self.running is None
            else ~(table[:, self.channels.index(self.running)] <= self.running_above)
        )

    def topic(self, suffix: str) -> str:
        return f"{TOPIC_ROOT}/{self.name}/{suffix}"


def _check_name(name: str) -> None:
    if not 0 < len(name) <= _MAX_NAME_LENGTH:
        raise LpvstreamError(f"a plant's name must have 1 to {_MAX_NAME_LENGTH} characters.")
    if not name.isprintable() or set(name) & set("/+#"):
        raise LpvstreamError(
            "a plant's name is one level of an MQTT topic: leave out '/', '+', '#' and control characters."
        )
    if name.startswith("_"):
        raise LpvstreamError("names that start with '_' are kept for the service's own topics: rename it.")


def _check_keys(table: Mapping[str, Any]) -> None:
    if not isinstance(table, Mapping):
        raise LpvstreamError(f"expected a table with `inputs`, `outputs` and `sample_time`, not {table!r}.")
    known = (*_OWN_KEYS, *OPTION_NAMES, *INGEST_KEYS)
    for key in table:
        if key not in known:
            raise LpvstreamError(f"unknown key {key!r}. {suggestion(key, known)}")


def _subset(table: Mapping[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key in keys}


def _signals(table: Mapping[str, Any]) -> Signals:
    lists = [table.get(key, []) for key in _SIGNAL_KEYS]
    for key, names in zip(_SIGNAL_KEYS, lists, strict=True):
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            example = names if isinstance(names, str) else "name"
            raise LpvstreamError(f'`{key}` must be a list of texts, such as {key} = ["{example}"].')
    inputs, outputs, scheduling = map(tuple, lists)
    if not outputs:
        raise LpvstreamError('`outputs` needs at least one channel, such as outputs = ["temperature"].')
    return Signals(inputs, outputs, scheduling)


def _channels(signals: Signals, running: str | None) -> tuple[str, ...]:
    return signals.channels if running in (None, *signals.channels) else (*signals.channels, str(running))


def _running(table: Mapping[str, Any]) -> tuple[str | None, float]:
    channel, above = table.get("running"), table.get("running_above", _DEFAULT_RUNNING_ABOVE)
    if channel is not None and not (isinstance(channel, str) and channel):
        raise LpvstreamError('`running` must name a channel, such as running = "motor_on".')
    if channel is None and "running_above" in table:
        raise LpvstreamError("`running_above` needs `running`, the channel that it applies to.")
    if not (is_number(above) and np.isfinite(above)):
        raise LpvstreamError(f"`running_above` must be a number, such as 0.5, not {above!r}.")
    return channel, float(above)


def _flag(table: Mapping[str, Any], key: str) -> bool:
    if not isinstance(value := table.get(key, False), bool):
        raise LpvstreamError(f"`{key}` must be true or false, without quotes, not {value!r}.")
    return value


def _path(key: str, name: object, example: str, base_dir: Path) -> Path:
    if not isinstance(name, str) or not name or "\0" in name:
        raise LpvstreamError(f"`{key}` must name files in quotes, such as {key} = {example}.")
    try:
        return base_dir / Path(name).expanduser()
    except RuntimeError:
        raise LpvstreamError(
            f"`{key}` starts with a home folder that does not exist. Write the full path."
        ) from None


def _sample_time(table: Mapping[str, Any]) -> float:
    if "sample_time" not in table:
        raise LpvstreamError("`sample_time` is missing: give the seconds between samples, such as 1.0.")
    return positive_seconds("`sample_time`", table["sample_time"])


def _count(table: Mapping[str, Any], key: str, default: int, least: int, most: int = 2**63 - 1) -> int:
    value = table.get(key, default)
    # TOML reads 1e6 as a float.
    return whole_number(
        f"`{key}`", int(value) if is_number(value) and value % 1 == 0 else value, least, most, "samples"
    )
