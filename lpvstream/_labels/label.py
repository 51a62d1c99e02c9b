"""What a label says of some samples, and how the samples go on without them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from lpvstream._core import Samples
from lpvstream._core.samples import marking, stretches
from lpvstream._errors import counted

_PLACES_NAMED = 3


class Why(StrEnum):
    FAR_OUT = "far out of range"
    FROZEN = "frozen"
    OUTLIER = "outlier"
    STOPPED = "stopped"
    REGULATED = "regulated"


_WORDS = {
    Why.FAR_OUT: "is far out of its range",
    Why.FROZEN: "is frozen",
    Why.OUTLIER: "has an outlier",
    Why.STOPPED: "from stops and start-ups of the plant",
    Why.REGULATED: "in which only a controller moved the inputs",
}


class Label(NamedTuple):
    why: Why
    column: int | None  # of [u, y, p], for a faulty reading
    positions: np.ndarray  # the samples' numbers in the record, rising

    @classmethod
    def of(cls, why: Why, column: int | None, samples: Samples, marked: np.ndarray) -> list["Label"]:
        """None if no sample is marked. An input's label goes where it was read, before its dead time."""
        delay = samples.delays[column] if column is not None and column < len(samples.delays) else 0
        return [cls(why, column, samples.positions[marked] - delay)] if marked.any() else []

    def marks(self, samples: Samples) -> np.ndarray:
        return np.isin(samples.positions, self.positions)

    @property
    def spans(self) -> list[tuple[int, int]]:
        """(start, stop) of each stretch."""
        runs = np.split(self.positions, np.flatnonzero(np.diff(self.positions) > 1) + 1)
        return [(int(run[0]), int(run[-1]) + 1) for run in runs]


def bridged(values: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """With straight lines in place of the `bad` ones."""
    if bad.all() or not bad.any():
        return values
    return np.where(bad, np.interp(np.arange(len(values)), np.flatnonzero(~bad), values[~bad]), values)


def without(samples: Samples, labels: Sequence[Label]) -> Samples:
    """Faulty outputs lose their weight, so that the state runs on through them. Other rows become gaps."""
    if not labels:
        return samples
    nu, ny, _ = samples.signals.sizes
    rows, gaps = samples.rows.copy(), np.zeros(len(samples), bool)
    trusted = ~gaps if samples.trusted is None else samples.trusted.copy()
    for column in {label.column for label in labels}:
        bad = np.any([label.marks(samples) for label in labels if label.column == column], axis=0)
        if column is None or not nu <= column < nu + ny or bad.all():
            gaps |= bad
        elif samples.signals.self_scheduled:
            gaps |= marking(stretches(bad) + np.array([0, samples.signals.max_delay]), len(bad))
        else:
            trusted &= ~bad
            rows[:, column] = bridged(rows[:, column], bad)
    return replace(samples, rows=rows, trusted=None if trusted.all() else trusted).where(~gaps)


def listed(samples: Samples, labels: Iterable[Label]) -> list[dict[str, Any]]:
    """As `quality["left_out"]` has them."""
    names = (*samples.signals.inputs, *samples.signals.outputs, *samples.signals.scheduling)
    entries = [
        (start, stop, None if label.column is None else names[label.column], label.why.value)
        for label in labels
        for start, stop in label.spans
    ]
    entries.sort(key=lambda entry: entry[0])
    return [dict(zip(("start", "stop", "channel", "why"), entry, strict=True)) for entry in entries]


def sentence(samples: Samples, label: Label) -> str:
    count, spans, signals = len(label.positions), label.spans, samples.signals
    subject, verb = counted(count, "sample"), "was" if count == 1 else "were"
    if label.column is None:
        return f"{subject} {_WORDS[label.why]} {verb} left out."
    kinds = {"input": signals.inputs, "output": signals.outputs, "scheduling": signals.scheduling}
    channel = [f"{kind} {name!r}" for kind, names in kinds.items() for name in names][label.column]
    places = [f"{a:,}" + f" to {b - 1:,}" * (b - a > 1) for a, b in spans[:_PLACES_NAMED]]
    more = f" and in {counted(len(spans) - _PLACES_NAMED, 'more place')}" * (len(spans) > _PLACES_NAMED)
    return (
        f"The {channel} {_WORDS[label.why]} at sample {'; '.join(places)}{more}. {subject} {verb} left out."
    )
