"""The fleet as Prometheus metrics, computed at each scrape."""

from collections.abc import Iterator

from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from lpvstream_services.dashboard.condition import CONDITIONS
from lpvstream_services.dashboard.fleet import Fleet
from lpvstream_services.dashboard.messages import DRIFT_STATES
from lpvstream_services.dashboard.plant import Plant

Sample = tuple[str, float | None, dict[str, str]]  # a name in _HELP, the value if it is known, and labels

_HELP = {
    "healthy": "1 while /healthz reports no problem",
    "broker_connected": "1 while connected to the broker",
    "service_online": "1 while a service is online",
    "condition": "1 for the condition on the fleet page",
    "drift_state": "1 for the drift state",
    "drift_watching": "1 while samples are tested for drift",
    "drift_info": "Why the plant is not watched, and what changed",
    "drift_acknowledged": "1 while an alarm is acknowledged",
    "drift_statistic": "Statistic of the last drift test",
    "drift_threshold": "Threshold of the last drift test",
    "model_usable": "1 while a controller may rely on the model",
    "model_info": "Why it may not",
    "model_pinned": "1 while the model is pinned",
    "model_age_seconds": "Time since the model's last sample",
    "model_version": "Version of the model",
    "model_warnings": "Warnings on the model",
    "model_fit_percent": "Held-out fit of the model",
    "samples_accepted_total": "Samples accepted",
    "samples_duplicate_total": "Samples dropped as repeats",
    "gaps_total": "Gaps in the samples",
    "payloads_rejected_total": "Payloads that could not be read",
    "unrealized_samples": "Samples accepted since the last finished realization",
    "silence_seconds": "Time since a sample was accepted",
    "window_oldest_seconds": "Age of the oldest sample in the window",
    "window_newest_seconds": "Age of the newest sample with excitation",
}


class Scrape(Collector):
    """The metrics at one moment. They may then be formatted in another thread, which is the slow part."""

    def __init__(self, fleet: Fleet, problem: str | None) -> None:
        self._families = {}
        for name, description in _HELP.items():
            kind = "counter" if name.endswith("_total") else "gauge"
            self._families[name] = Metric(f"lpvstream_{name.removesuffix('_total')}", description, kind)
        self._add("healthy", not problem, {})
        self._add("broker_connected", bool(fleet.connected), {})
        for service, is_online in fleet.services.items():
            self._add("service_online", is_online, {"id": service})
        for plant in fleet.plants.values():
            for name, value, labels in (*_drift(fleet, plant), *_model(fleet, plant), *_ingest(fleet, plant)):
                self._add(name, value, {"plant": plant.name} | labels)

    def collect(self) -> list[Metric]:
        return [*self._families.values(), *PROCESS_COLLECTOR.collect()]

    def text(self) -> bytes:
        return generate_latest(self)

    def _add(self, name: str, value: float | None, labels: dict[str, str]) -> None:
        if value is not None:
            self._families[name].add_sample(f"lpvstream_{name}", labels, value)


def _drift(fleet: Fleet, plant: Plant) -> Iterator[Sample]:
    """Every state has a series, and words have their own, so that a change restarts no alert's clock."""
    drift, current, reason = plant.drift or {}, fleet.condition(plant).name, fleet.unwatched_reason(plant)
    yield from (("condition", name == current, {"condition": name}) for name in CONDITIONS)
    yield from (("drift_state", name == drift["state"], {"state": name}) for name in DRIFT_STATES if drift)
    yield from ((f"drift_{key}", drift.get(key), {}) for key in ("acknowledged", "statistic", "threshold"))
    yield "drift_watching", reason is None, {}
    yield "drift_info", 1, {"reason": reason or ""} | {k: drift.get(k) or "" for k in ("cause", "channel")}


def _model(fleet: Fleet, plant: Plant) -> Iterator[Sample]:
    reason = fleet.unusable_reason(plant)
    yield "model_usable", reason is None, {}
    yield "model_info", 1, {"unusable": reason or ""}
    yield "model_pinned", (plant.status or {}).get("pinned") is not None, {}
    yield "model_age_seconds", plant.model_age(fleet.clock()), {}
    if model := plant.model:
        yield "model_version", model.version, {}
        yield "model_warnings", model.warnings, {}
        for kind, fits in model.fits.items():
            for output, fit in zip(model.outputs, fits, strict=False):
                yield "model_fit_percent", fit, {"output": output, "kind": kind}


def _ingest(fleet: Fleet, plant: Plant) -> Iterator[Sample]:
    if not (status := plant.status):
        return
    yield "samples_accepted_total", status["accepted"], {}
    yield "samples_duplicate_total", status["duplicates"], {}
    yield "gaps_total", status["gaps"], {}
    yield "payloads_rejected_total", status["rejected"], {}
    yield "silence_seconds", plant.silence(fleet.clock()), {}
    if None not in (status["accepted"], status["realized"]):
        yield "unrealized_samples", status["accepted"] - status["realized"], {}
    for end in ("oldest", "newest"):
        if None not in (status["evidence"][end], status["sample_time"]):
            yield f"window_{end}_seconds", status["evidence"][end] * status["sample_time"], {}
