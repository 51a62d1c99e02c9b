"""One plant's settings, read from its table in the configuration. Does not import Numba."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lpvstream import LpvstreamError
from lpvstream._internal import OPTION_NAMES, Options, Signals, is_number, positive_seconds
from lpvstream_services.config_table import ConfigTable
from lpvstream_services.plant.ingest import INGEST_KEYS, IngestSpec

if TYPE_CHECKING:
    from lpvstream import Model

TOPIC_ROOT = "lpvstream"
SIGNAL_KEYS = ("inputs", "outputs", "scheduling")
_OWN_KEYS = (
    *SIGNAL_KEYS,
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
_MOST_SAMPLES = 2**63 - 1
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
            keys = ConfigTable("", table, (*_OWN_KEYS, *OPTION_NAMES, *INGEST_KEYS), base_dir)
            inputs, outputs, scheduling = (keys.texts(key, "name") for key in SIGNAL_KEYS)
            if not outputs:
                raise keys.error("outputs", 'needs at least one channel, such as outputs = ["temperature"].')
            if "sample_time" not in table:
                raise keys.error("sample_time", "is missing: give the seconds between samples, such as 1.0.")
            signals, running = Signals(inputs, outputs, scheduling), keys.text("running", "motor_on")
            if running is None and "running_above" in table:
                raise keys.error("running_above", "needs running, the channel that it applies to.")
            sample_time = positive_seconds("sample_time", table["sample_time"])
            window = keys.count("window", _DEFAULT_WINDOW, 100, _MAX_WINDOW, "samples")
            options = Options.from_mapping(_subset(table, OPTION_NAMES))
            signals.check(options)
            return cls(
                name=name,
                signals=signals,
                options=options,
                sample_time=sample_time,
                window=window,
                realize_every=keys.count("realize_every", window // 5, 1, _MOST_SAMPLES, "samples"),
                false_alarm_interval=keys.count(
                    "false_alarm_interval", _DEFAULT_FALSE_ALARM_INTERVAL, 10_000, _MOST_SAMPLES, "samples"
                ),
                ingest=IngestSpec.from_table(
                    _subset(table, INGEST_KEYS), _channels(signals, running), sample_time
                ),
                compact=keys.flag("compact"),
                pinned=keys.flag("pinned"),
                running=running,
                running_above=float(keys.get("running_above", is_number, "a number", _DEFAULT_RUNNING_ABOVE)),
                baseline=keys.paths("baseline", "healthy.csv"),
                model=keys.path("model", "model.json"),
            )
        except LpvstreamError as error:
            raise LpvstreamError(f"plants.{name}: {error}") from None

    @property
    def channels(self) -> tuple[str, ...]:
        """The columns of the plant's tables."""
        return _channels(self.signals, self.running)

    def runs(self, table: np.ndarray) -> np.ndarray | None:
        """Per row, False where the `running` channel says that the plant is off. None without one."""
        if self.running is None:
            return None
        return ~(table[:, self.channels.index(self.running)] <= self.running_above)

    def adopted(self, model: "Model") -> "Model":
        """A model from elsewhere, with its certificate. Raises if it needs a channel that is not here."""
        from lpvstream._internal.models import RowLift, certified

        RowLift(self.signals, model.signals).push(np.ones((1, self.signals.width)))
        return certified(model, self.options.certificate)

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


def _subset(table: Mapping[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key in keys}


def _channels(signals: Signals, running: str | None) -> tuple[str, ...]:
    return signals.channels if running in (None, *signals.channels) else (*signals.channels, str(running))
