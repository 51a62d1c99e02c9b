"""What of a stored state still fits after the configuration has changed, and what is kept for its return."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from lpvstream import LpvstreamError
from lpvstream._internal import Signals
from lpvstream._internal.models import RowLift
from lpvstream_services.plant.ingest import Aligned
from lpvstream_services.plant.spec import SIGNAL_KEYS, PlantSpec

STATE_FORMAT = "lpvstream.plant/1"
SPARE_ROWS = 1000  # samples that are stored beyond the window, for delayed expressions
_MOST_SHELVED = 4
_FLOAT = np.dtype("<f8")

# In these channels, at this sample time, and with these values for channels that a sample lacks.
StoredSamples = Callable[[tuple[str, ...], float, dict[str, float]], Aligned]


def describe(spec: PlantSpec) -> dict[str, Any]:
    """The settings that give a stored state its meaning, as they come back from the store."""
    description = {
        "format": STATE_FORMAT,
        **{key: getattr(spec.signals, key) for key in SIGNAL_KEYS},
        "channels": spec.channels,
        "sample_time": spec.sample_time,
        "window": spec.window,
        "options": {key: value for key, value in asdict(spec.options).items() if value is not None},
    }
    return json.loads(json.dumps(description))


@dataclass(frozen=True, eq=False)
class StoredState:
    """A plant's state under one configuration, and its newest samples in the columns of `channels`."""

    state: dict[str, Any]
    channels: tuple[str, ...]
    samples: Aligned

    @property
    def accepted(self) -> int:
        return self.state["progress"]["accepted"]

    @property
    def changed_at(self) -> int:
        """The samples up to this count are known to be of a plant that has changed."""
        return max(self.state["progress"]["window_start"], self.state["drift"]["healthy_from"])

    @property
    def signals(self) -> Signals:
        return Signals(*(self.state["spec"][key] for key in SIGNAL_KEYS))

    def window(self, spec: PlantSpec) -> int:
        """Earlier releases did not store it."""
        return self.state["spec"].get("window", spec.window)

    def changed_keys(self, spec: PlantSpec) -> list[str]:
        """Those that make it another plant, which the spelling and the order of expressions do not."""
        old, new = (
            {"inputs": signals.inputs, "outputs": signals.outputs, "sample_time": sample_time}
            | {"scheduling": {repr(expression.postfix) for expression in signals.expressions}}
            for signals, sample_time in (
                (self.signals, self.state["spec"]["sample_time"]),
                (spec.signals, spec.sample_time),
            )
        )
        return [key for key in new if old[key] != new[key]]

    def changed_choices(self, spec: PlantSpec) -> list[str]:
        """The keys after whose change the estimator starts anew on the same window."""
        old, new = (
            json.loads(json.dumps({**each["options"], "scheduling": each["scheduling"]}))
            for each in (self.state["spec"], describe(spec))
        )
        return sorted(key for key in {*old, *new} if old.get(key) != new.get(key))

    def samples_for(self, spec: PlantSpec) -> Aligned:
        """In the columns of `spec.channels`. None fit where it has another sample time or a new channel."""
        (times, table), known = self.samples, self.channels
        if self.state["spec"]["sample_time"] != spec.sample_time or {*spec.signals.channels} - {*known}:
            return Aligned.empty(len(spec.channels))
        if known == spec.channels:
            return self.samples
        running = np.full(len(times), spec.running_above + 1)  # from before `running` was configured
        taken = np.column_stack(
            [table[:, known.index(name)] if name in known else running for name in spec.channels]
        )
        taken[np.isnan(table).any(axis=1)] = np.nan
        return Aligned(times, taken)

    def state_for(self, spec: PlantSpec) -> dict[str, Any]:
        """With the window's old rows in the order of the configured expressions."""
        archive = self.state.get("archive")
        if not archive or self.signals == spec.signals or self.changed_keys(spec):
            return self.state
        rows = np.frombuffer(archive["rows"], _FLOAT).reshape(-1, self.signals.width)
        rows = RowLift(self.signals, spec.signals).push(rows)
        return self.state | {"archive": archive | {"rows": rows.astype(_FLOAT).tobytes()}}

    def packed(self) -> dict[str, Any]:
        rows = np.column_stack(self.samples).astype(_FLOAT)
        return {"state": self.state, "channels": self.channels, "rows": rows.tobytes()}

    @classmethod
    def unpacked(cls, packed: dict[str, Any]) -> "StoredState":
        rows = np.frombuffer(packed["rows"], _FLOAT).reshape(-1, 1 + len(packed["channels"]))
        return cls(packed["state"], tuple(packed["channels"]), Aligned(rows[:, 0].copy(), rows[:, 1:].copy()))


class Reuse:
    """Of the last few configurations, the ones to go on from.

    A state is shelved when an edit would lose some of it: of the signals, the sample time or the window.
    """

    def __init__(self, spec: PlantSpec, state: dict[str, Any], stored: StoredSamples) -> None:
        old = state["spec"]
        if old["format"] != STATE_FORMAT:
            raise LpvstreamError(f"the stored state has the unknown format {old['format']!r}")
        own = {key: part for key, part in state.items() if key != "shelved"}
        signals = Signals(*(old[key] for key in SIGNAL_KEYS))
        flags = [name for name in (*old["channels"], spec.running) if name and name not in signals.channels]
        # Samples from before `running` was configured count as running.
        running = dict.fromkeys(flags, spec.running_above + 1)
        channels = (*signals.channels, *running)
        self._spec = spec
        self.last = StoredState(own, channels, stored(channels, old["sample_time"], running))
        self._all = [self.last, *map(StoredState.unpacked, state.get("shelved") or ())]  # newest first
        self._fitting = [each for each in self._all if not each.changed_keys(spec)]
        self.fits = bool(self._fitting)
        # The model and the drift reference are the newest, and the window is the one that lost least.
        self.for_model = self._fitting[0] if self.fits else self.last
        self.for_window = max(
            self._fitting, key=lambda each: min(each.window(spec), spec.window), default=self.last
        )

    def after(self, state: StoredState) -> list[StoredState]:
        """The states that followed it, oldest first."""
        return self._all[: self._all.index(state)][::-1]

    @property
    def keeps_log(self) -> bool:
        """Whether the store's samples are still those of the window."""
        return self.fits and self.for_window is self.last

    def shelved(self) -> list[dict[str, Any]]:
        """A run of typos, which have learned nothing, must not push out the configuration before them."""
        spec = self._spec
        kept = [each for each in self._all if each not in self._fitting or each.window(spec) > spec.window]
        best = sorted(kept, key=lambda each: not each.state["model"] and not each.state.get("candidate"))
        return [each.packed() for each in kept if each in best[:_MOST_SHELVED]]

    def notes(self) -> list[str]:
        spec, last, notes = self._spec, self.last, []
        if not self.fits:
            samples = "The samples are kept" if len(last.samples_for(spec).times) else "No stored sample fits"
            return [
                f"{' and '.join(last.changed_keys(spec))} changed. {samples}, and a model is learned anew. "
                "All that was learned before comes back if the change is undone."
            ]
        if self.for_model is not last:
            notes.append("These signals were configured before: their model and drift reference are back.")
        if self.for_window is not self.for_model:
            notes.append("The samples of an earlier, larger window are back.")
        if choices := self.for_window.changed_choices(spec):
            notes.append(
                f"{' and '.join(choices)} changed: the samples, the model and the drift reference are kept, "
                "and the next model is searched for anew."
            )
        return notes
