"""The JSON that the pages draw. It is private to them."""

from collections import Counter
from collections.abc import Callable

from lpvstream_services.dashboard import messages
from lpvstream_services.dashboard.condition import CONDITIONS, describe_change
from lpvstream_services.dashboard.fleet import Fleet
from lpvstream_services.dashboard.links import read_linked_model
from lpvstream_services.dashboard.messages import Json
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


def plant_view(fleet: Fleet, plant: Plant) -> Json:
    events = [
        event | {"change": describe_change(event) if event["state"] == "alarm" else None}
        for event in plant.events
    ]
    return _row(fleet, plant) | {
        "status": plant.status,
        "onset": (plant.drift or {}).get("onset"),
        "model": _read(plant, "model/json", read_linked_model),
        "reference": _reference(plant),
        "trace": _read(plant, "trace", messages.read_trace),
        "fits": [vars(fit) for fit in plant.fits],
        "tests": list(plant.tests),
        "events": events,
    }


def _row(fleet: Fleet, plant: Plant) -> Json:
    condition, status, drift = fleet.condition(plant), plant.status or {}, plant.drift or {}
    statistic, threshold = drift.get("statistic"), drift.get("threshold")
    fit_kind, fit = _worst_fit(plant)
    return {
        "name": plant.name,
        "condition": condition.name,
        "explanation": condition.explanation,
        "notice": status.get("notice"),
        "fit": fit,
        "fit_kind": fit_kind,
        "version": plant.fit and plant.fit.version,
        "model_age": messages.number(plant.model_age(fleet.clock())),
        "drift": messages.number(statistic / threshold) if statistic is not None and threshold else None,
        "accepted": status.get("accepted"),
        "service": status.get("service"),
    }


def _worst_fit(plant: Plant) -> tuple[str | None, float | None]:
    """The worst output's fit: in simulation, or in prediction for a plant whose free run diverges."""
    if plant.fit:
        for kind, fits in (("simulation", plant.fit.simulation), ("prediction", plant.fit.prediction)):
            if fits and None not in fits:
                return kind, min(fit for fit in fits if fit is not None)
    return None, None


def _reference(plant: Plant) -> Json | None:
    """After `rebaseline` the old one stays retained until the next is chosen."""
    dropped = plant.drift and plant.drift["state"] == "calibrating" and plant.drift["reference"] is None
    return None if dropped else _read(plant, "reference", messages.read_model)


def _read(plant: Plant, topic: str, reader: Callable[[Json], Json]) -> Json | None:
    try:
        return reader(messages.decode(plant.payloads[topic]))
    except (KeyError, ValueError):
        return None
