"""Run the service's pipeline on a recorded file, with no broker and no stored state.

It prints what the service would publish, one {"topic": ..., "payload": ...} JSON line each, with
every model once. No realization is skipped, so the result does not depend on this machine's speed.
Progress and a summary go to standard error.

example:
  lpvstream backtest config.toml last_week.csv > messages.jsonl
"""

import argparse
import json
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from lpvstream_services import config, console, plant
from lpvstream_services.commands import _flags, _plant_record, _records
from lpvstream_services.plant.messages import Message

_log = logging.getLogger(__name__)
_BLOCK_ROWS = 1000


@dataclass
class _DriftSummary:
    """What the drift reports add up to."""

    last: dict[str, Any] = field(default_factory=dict)
    alarms: int = 0
    reasons: Counter[str | None] = field(default_factory=Counter)  # None counts the reports that watched

    def add(self, report: dict[str, Any]) -> bool:
        """Whether the report raises an alarm."""
        raised = report["state"] == "alarm" != self.last.get("state")
        self.last, self.alarms = report, self.alarms + raised
        self.reasons[report["reason"]] += 1
        return raised

    def summary(self) -> Iterator[str]:
        if not self.last:
            yield "Drift was not tested: the record ends before the first report."
            return
        state, total = f"The drift state at the end: {self.last['state']}", self.reasons.total()
        if self.last["cause"]:
            state += f" ({_cause(self.last)}" + (f", by {size:+.3g})" if (size := self.last["size"]) else ")")
        yield f"{state}." if self.last["watching"] else f"{state}, but not watching. {self.last['reason']}"
        for reason, count in self.reasons.most_common():
            if reason:
                yield f"Not watching in {count:,} of {total:,} reports: {reason}"


def configure(parser: argparse.ArgumentParser) -> None:
    _plant_record.add_arguments(parser)


def run(arguments: argparse.Namespace) -> None:

    plants = config.load(arguments.config).plants
    spec = plants[_flags.chosen("--plant", arguments.plant, plants, "plant")]
    times, table = _plant_record.read(spec, arguments)
    _records.prepare_numerics()
    from lpvstream_services.prior_files import read_prior

    pipeline, drift, first, models = plant.Pipeline(spec), _DriftSummary(), [], 0
    if prior := read_prior(spec):
        with console.stages("Preparing the drift reference"):
            first = pipeline.start(prior)
    with console.progress_bar(f"Backtesting {spec.name}", len(times)) as advance:
        for message in chain(first, _messages(pipeline, times, table, advance)):
            print(json.dumps({"topic": spec.topic(message.suffix), "payload": message.payload}), flush=True)
            models += message.suffix in ("model", "candidate")
            if message.suffix == "drift" and drift.add(message.payload):
                console.note(f"Alarm at time {message.payload['time']:.12g}: {_cause(message.payload)}")
    _summarize(pipeline, drift, models)


def _messages(
    pipeline: "plant.Pipeline", times: np.ndarray, table: np.ndarray, advance: Callable[[float], None]
) -> Iterator[Message]:

    start = 0
    while start < len(times):
        stop = start + min(pipeline.until_due, _BLOCK_ROWS)  # so that no block runs past a realization
        yield from pipeline.receive_table(times[start:stop], table[start:stop])[1]
        advance(stop - start)
        start = stop
        if pipeline.due:
            yield from _realize(pipeline)
            if start < len(times):
                yield Message("status", pipeline.status())
    yield Message("status", pipeline.status())


def _realize(pipeline: "plant.Pipeline") -> list[Message]:
    from lpvstream._internal.tracking import realize

    try:
        outcome = realize(pipeline.job())
    except Exception as error:  # the service goes on too
        _log.exception("%s: the realization failed.", pipeline.spec.name)
        pipeline.fail(f"The realization failed: {type(error).__name__}: {error}")
        return []
    return pipeline.finish(outcome)


def _cause(drift: dict[str, Any]) -> str:
    return f"{drift['cause']} of {drift['channel']}" if drift.get("channel") else str(drift["cause"])


def _summarize(pipeline: "plant.Pipeline", drift: _DriftSummary, models: int) -> None:

    status, spec = pipeline.status(), pipeline.spec
    counts = {
        "sample": status["accepted"],
        "gap": status["gaps"],
        "duplicate": status["duplicates"],
        "model": models,
        "alarm": drift.alarms,
    }
    console.note(", ".join(console.count(number, noun) for noun, number in counts.items()) + ".")
    for line in drift.summary():
        console.note(line)
    if status["accepted"] < spec.realize_every:
        console.warn(f"no realization fell due, since realize_every is {spec.realize_every:,} samples")
    elif status["reason"]:
        console.note(f"The last realization published nothing: {status['reason']}")
    if status["version"] and not status["usable"]:
        console.note(f"The last model is not usable. {status['unusable']}")
    if status["notice"]:
        console.warn(status["notice"])
