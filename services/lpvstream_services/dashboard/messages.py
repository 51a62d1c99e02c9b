"""Typed readings of published messages.

Whoever may publish under `lpvstream/` can send anything. A field of the wrong type therefore reads
as missing, and a message that lacks an essential one raises ValueError.
"""

import json
import math
from typing import Any

import orjson

DRIFT_STATES = ("calibrating", "ok", "warning", "alarm")

Json = dict[str, Any]


def decode(payload: bytes) -> Json:
    """The JSON object in `payload`, with NaN and infinities read as null."""
    try:
        try:
            message = orjson.loads(payload)
        except ValueError:  # it is quicker, but takes only strict JSON
            message = json.loads(payload, parse_constant=lambda _: None)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    if not isinstance(message, dict):
        raise ValueError("it is not a JSON object")
    return message


def number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    try:
        return float(value) if math.isfinite(value) else None
    except OverflowError:
        return None


def text(value: object) -> str | None:
    """The string, without the lone surrogates that JSON can spell and UTF-8 cannot."""
    return value.encode(errors="replace").decode() if isinstance(value, str) else None


def items(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


def fields(value: object) -> Json:
    return value if isinstance(value, dict) else {}


def numbers(value: object) -> list[float | None]:
    return [number(item) for item in items(value)]


def texts(value: object) -> list[str]:
    return [text(item) or "" for item in items(value)]


def read_status(message: Json) -> Json:
    counts = ("accepted", "duplicates", "gaps", "rejected", "realized")
    numeric = (*counts, "time", "sample_time", "window", "filled", "updated", "pinned")
    words = ("state", "reason", "notice", "last_rejection", "service", "unusable")
    return (
        {key: number(message.get(key)) for key in numeric}
        | {key: text(message.get(key)) for key in words}
        | {"usable": message.get("usable") is True}
        | {"evidence": _read_evidence(fields(message.get("evidence")))}
    )


def _read_evidence(evidence: Json) -> Json:
    """What the window holds."""

    def named(group: str, *keys: str) -> list[Json]:
        return [
            {"name": text(name), "shares": numbers(fields(entry).get("shares"))}
            | {key: number(fields(entry).get(key)) for key in keys}
            for name, entry in fields(evidence.get(group)).items()
        ]

    return {key: number(evidence.get(key)) for key in ("oldest", "newest", "stretches")} | {
        "activity": text(evidence.get("activity")),
        "inputs": named("inputs", "size", "share"),
        "regions": named("regions", "low", "high"),
    }


def read_drift(message: Json) -> Json:
    state = message.get("state")
    if state not in DRIFT_STATES or (number(message.get("time")) is None and state != "calibrating"):
        raise ValueError("it has no time, or no known state")
    numeric = ("time", "statistic", "threshold", "onset", "size", "reference", "tested")
    drift: Json = {key: number(message.get(key)) for key in numeric}
    drift |= {key: text(message.get(key)) for key in ("state", "cause", "channel", "reason")}
    ranked = [
        {"channel": text(entry.get("channel")), "share": number(entry.get("share"))}
        for entry in map(fields, items(message.get("channels")))
    ]
    return drift | {
        "watching": message.get("watching") is True,
        "acknowledged": message.get("acknowledged") is True,
        "revised": message.get("revised") is True,
        "detectable": [
            (text(name), number(share)) for name, share in fields(message.get("detectable")).items()
        ],
        "channels": [entry for entry in ranked if None not in entry.values()],
        "out_of_range": texts(message.get("out_of_range")),
    }


def read_trace(message: Json) -> Json:
    trace: Json = {"time": numbers(message.get("time")), "outputs": texts(message.get("outputs"))}
    if not (trace["time"] and trace["outputs"]):
        raise ValueError("it is empty")
    for key in ("measured", "predicted"):
        trace[key] = [numbers(series) for series in items(message.get(key))]
        if [len(series) for series in trace[key]] != [len(trace["time"])] * len(trace["outputs"]):
            raise ValueError(f"{key} does not hold one value per output and time")
    return trace
