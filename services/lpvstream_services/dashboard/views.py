"""The JSON that the pages draw. It is private to them."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable

from lpvstream_services.dashboard import history, messages
from lpvstream_services.dashboard.condition import CONDITIONS, describe_change
from lpvstream_services.dashboard.fleet import Fleet
from lpvstream_services.dashboard.messages import Json
from lpvstream_services.dashboard.models import read_model
from lpvstream_services.dashboard.plant import Plant

_MOST_ROWS = 1000  # the filters reach the others

# Each column sorts worst first. Fits are rounded so that rows do not swap with every model.
_ORDERS: dict[str, Callable[[Json], object]] = {
    "condition": lambda row: (CONDITIONS.index(row["condition"]), round(row["fit"] or 0)),
    "name": lambda _: 0,
    "fit": lambda row: (row["fit"] is None, row["fit"]),
    "model_age": lambda row: -(row["model_age"] or 0),
    "drift": lambda row: -(row["drift"] or 0),
}


def fleet_view(fleet: Fleet, *, search: str = "", condition: str = "", order: str = "") -> Json:
    """The plants whose name holds `search`, in `condition` if one is given, and the counts of all."""
    rows = [_row(fleet, plant) for plant in fleet.plants.values()]
    counts = Counter(row["condition"] for row in rows)
    wanted = search.casefold()
    rows = [row for row in rows if wanted in row["name"].casefold() and condition in ("", row["condition"])]
    rank = _ORDERS.get(order, _ORDERS["condition"])
    rows.sort(key=lambda row: (rank(row), row["name"].casefold()))
    return {
        "counts": {name: counts[name] for name in CONDITIONS},
        "matching": len(rows),
        "plants": rows[:_MOST_ROWS],
    }


def plant_view(fleet: Fleet, plant: Plant, source: str = "", output: str = "") -> Json:
    """The trend is that of the path from the input `source` to `output`."""
    drift, reference = plant.drift or {}, _reference(plant)
    suspected = drift.get("state") in ("warning", "alarm")
    ranked = drift["channels"] if suspected else []
    named = [drift["channel"], *(entry["channel"] for entry in ranked)] if suspected else []
    models = sorted(
        plant.models, key=lambda past: past.time or 0
    )  # a pinned model comes again, with its old time
    return _row(fleet, plant) | {
        "status": plant.status,
        "onset": drift.get("onset"),
        "alarm": drift.get("state") == "alarm",
        "ranked": ranked,
        "suspects": [channel for channel in named if channel],
        "model": _read(plant.payloads.get("model/json"), read_model),
        "candidate": _read(plant.payloads.get("candidate"), read_model),
        "reference": reference,
        "trace": _read(plant.payloads.get("trace"), messages.read_trace),
        "fits": [{"version": m.version, "time": m.time, "outputs": m.outputs} | m.fits for m in models],
        "trend": history.trend(models, reference, source, output),
        "tests": list(plant.tests),
        "untested": _untested(fleet, plant),
        "silent": fleet.is_silent(plant),
        "detectable": drift.get("detectable", []),
        "events": _events(fleet, plant),
    }


def _untested(fleet: Fleet, plant: Plant) -> list[list[float]]:
    """[from, to] of each spell that no test vouches for, on the plant's clock. The last may reach to now."""
    status, tests = plant.status or {}, plant.tests
    block = (status.get("sample_time") or 0) * max((test.tested or 0 for test in tests), default=0)
    pieces = [
        [before.time, after.time]
        for before, after in itertools.pairwise(tests)
        if not (before.watching and after.watching) or 0 < 2 * block < after.time - before.time
    ]
    if tests and fleet.unwatched_reason(plant):
        newest = max(status.get("time") or tests[-1].time, tests[-1].time)
        silence = fleet.is_silent(plant) and plant.silence(fleet.clock())
        pieces.append([tests[-1].time, newest + round(silence or 0)])
    spells: list[list[float]] = []
    for piece in pieces:
        if spells and spells[-1][1] == piece[0]:
            piece[0] = spells.pop()[0]
        spells.append(piece)
    return spells


def _events(fleet: Fleet, plant: Plant) -> list[Json]:
    """Only the present unwatched spell is listed, or a plant that often rests would push out its alarms."""
    events: list[Json] = [
        event | {"change": describe_change(event) if event["state"] == "alarm" else None}
        for event in plant.events
    ]
    if plant.drift and plant.drift["state"] != "calibrating" and (reason := fleet.unwatched_reason(plant)):
        since = plant.drift["time"] if plant.unwatched_since is None else plant.unwatched_since
        events.append({"time": max(since, events[-1]["time"]), "state": "unwatched", "change": reason})
    return events


def _row(fleet: Fleet, plant: Plant) -> Json:
    condition, status, drift = fleet.condition(plant), plant.status or {}, plant.drift or {}
    statistic, threshold = drift.get("statistic"), drift.get("threshold")
    watching = fleet.unwatched_reason(plant) is None
    if not watching and drift.get("state") == "ok":
        statistic = None  # a low figure would vouch for samples that were never tested
    fit_kind, fit = _worst_fit(plant)
    return {
        "name": plant.name,
        "condition": condition.name,
        "explanation": condition.explanation,
        "watching": watching,
        "notice": status.get("notice"),
        "unusable": fleet.unusable_reason(plant),
        "pinned": status.get("pinned"),
        "candidate_version": plant.candidate_version,
        "fit": fit,
        "fit_kind": fit_kind,
        "version": plant.model and plant.model.version,
        "warnings": plant.model and plant.model.warnings,
        "model_age": messages.number(plant.model_age(fleet.clock())),
        "drift": messages.number(statistic / threshold) if statistic is not None and threshold else None,
        "accepted": status.get("accepted"),
        "service": status.get("service"),
    }


def _worst_fit(plant: Plant) -> tuple[str | None, float | None]:
    """The worst output's fit: in simulation, or in prediction for a plant whose free run diverges."""
    if plant.model:
        for kind, fits in plant.model.fits.items():
            if fits and None not in fits:
                return kind, min(fit for fit in fits if fit is not None)
    return None, None


def _reference(plant: Plant) -> Json | None:
    """After `rebaseline` or a change of signals, the old one stays retained until the next is chosen."""
    dropped = plant.drift and not plant.drift["watching"] and plant.drift["reference"] is None
    return None if dropped else _read(plant.payloads.get("reference"), read_model)


# An open page asks every second, and a snapshot with delay lines has megabytes.
@functools.lru_cache(maxsize=16)
def _read(payload: bytes | None, reader: Callable[[Json], Json]) -> Json | None:
    try:
        return reader(messages.decode(payload)) if payload else None
    except ValueError:
        return None
