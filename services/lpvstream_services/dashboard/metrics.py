"""The fleet as Prometheus metrics, computed at each scrape."""

from collections.abc import Callable, Iterator

from prometheus_client import PROCESS_COLLECTOR, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from lpvstream_services.dashboard.condition import CONDITIONS
from lpvstream_services.dashboard.fleet import Fleet
from lpvstream_services.dashboard.messages import DRIFT_STATES
from lpvstream_services.dashboard.plant import Plant

_STATUS_COUNTERS = {
    "accepted": ("samples_accepted", "Samples accepted"),
    "duplicates": ("samples_duplicate", "Samples dropped as repeats"),
    "gaps": ("gaps", "Gaps in the samples"),
    "rejected": ("payloads_rejected", "Payloads that could not be read"),
}


class Scrape(Collector):
    """The metrics at one moment. They may then be formatted in another thread, which is the slow part."""

    def __init__(self, fleet: Fleet, problem: str | None) -> None:
        self._fleet = fleet
        self._families = [
            *self._service_metrics(problem),
            *self._plant_states(),
            *self._watching(),
            *self._usable(),
            *self._plant_numbers(),
            self._fits(),
            *PROCESS_COLLECTOR.collect(),
        ]

    def collect(self) -> list[Metric]:
        return self._families

    def text(self) -> bytes:
        registry = CollectorRegistry()
        registry.register(self)
        return generate_latest(registry)

    def _service_metrics(self, problem: str | None) -> Iterator[Metric]:
        fleet = self._fleet
        yield GaugeMetricFamily("lpvstream_healthy", "1 while /healthz reports no problem", not problem)
        yield GaugeMetricFamily(
            "lpvstream_broker_connected", "1 while connected to the broker", bool(fleet.connected)
        )
        online = GaugeMetricFamily("lpvstream_service_online", "1 while a service is online", labels=["id"])
        for service, is_online in fleet.services.items():
            online.add_metric([service], is_online)
        yield online

    def _plant_states(self) -> Iterator[Metric]:
        # Every state has a series, so that none appears or vanishes as a plant changes state.
        conditions = GaugeMetricFamily(
            "lpvstream_condition", "1 for the condition on the fleet page", labels=["plant", "condition"]
        )
        drift = GaugeMetricFamily("lpvstream_drift_state", "1 for the drift state", labels=["plant", "state"])
        for plant in self._fleet.plants.values():
            current = self._fleet.condition(plant).name
            for condition in CONDITIONS:
                conditions.add_metric([plant.name, condition], condition == current)
            if plant.drift:
                for state in DRIFT_STATES:
                    drift.add_metric([plant.name, state], state == plant.drift["state"])
        yield from (conditions, drift)

    def _watching(self) -> Iterator[Metric]:
        watching = GaugeMetricFamily(
            "lpvstream_drift_watching", "1 while samples are tested for drift", labels=["plant"]
        )
        # Words have a series of their own, so that a new reason does not restart an alert's clock.
        words = GaugeMetricFamily(
            "lpvstream_drift_info",
            "Why the plant is not watched, and what changed",
            labels=["plant", "reason", "cause", "channel"],
        )
        for plant in self._fleet.plants.values():
            reason, drift = self._fleet.blind_reason(plant), plant.drift or {}
            watching.add_metric([plant.name], reason is None)
            words.add_metric(
                [plant.name, reason or "", drift.get("cause") or "", drift.get("channel") or ""], 1
            )
        yield from (watching, words)

    def _usable(self) -> Iterator[Metric]:
        usable = GaugeMetricFamily(
            "lpvstream_model_usable", "1 while a controller may rely on the model", labels=["plant"]
        )
        words = GaugeMetricFamily("lpvstream_model_info", "Why it may not", labels=["plant", "unusable"])
        for plant in self._fleet.plants.values():
            reason = self._fleet.unusable_reason(plant)
            usable.add_metric([plant.name], reason is None)
            words.add_metric([plant.name, reason or ""], 1)
        yield from (usable, words)

    def _plant_numbers(self) -> Iterator[Metric]:
        now = self._fleet.clock()
        for key, (name, description) in _STATUS_COUNTERS.items():
            counter = CounterMetricFamily(f"lpvstream_{name}", description, labels=["plant"])
            yield self._fill(counter, _field("status", key))
        gauges: list[tuple[str, str, Callable[[Plant], float | None]]] = [
            ("unrealized_samples", "Samples accepted since the last finished realization", _unrealized),
            ("silence_seconds", "Time since a sample was accepted", lambda plant: plant.silence(now)),
            ("model_age_seconds", "Time since the model's last sample", lambda plant: plant.model_age(now)),
            ("model_version", "Version of the model", lambda plant: plant.fit.version if plant.fit else None),
            (
                "model_warnings",
                "Warnings on the model",
                lambda plant: plant.fit.warnings if plant.fit else None,
            ),
            (
                "model_pinned",
                "1 while the model is pinned",
                lambda plant: _field("status", "pinned")(plant) is not None,
            ),
            ("drift_acknowledged", "1 while an alarm is acknowledged", _field("drift", "acknowledged")),
            ("window_oldest_seconds", "Age of the oldest sample in the window", _window_age("oldest")),
            ("window_newest_seconds", "Age of the newest sample with excitation", _window_age("newest")),
            ("drift_statistic", "Statistic of the last drift test", _field("drift", "statistic")),
            ("drift_threshold", "Threshold of the last drift test", _field("drift", "threshold")),
        ]
        for name, description, read in gauges:
            yield self._fill(GaugeMetricFamily(f"lpvstream_{name}", description, labels=["plant"]), read)

    def _fits(self) -> Metric:
        family = GaugeMetricFamily(
            "lpvstream_model_fit_percent", "Held-out fit of the model", labels=["plant", "output", "kind"]
        )
        for plant in self._fleet.plants.values():
            if plant.fit is None:
                continue
            for kind, fits in (("simulation", plant.fit.simulation), ("prediction", plant.fit.prediction)):
                for output, fit in zip(plant.fit.outputs, fits, strict=False):
                    if fit is not None:
                        family.add_metric([plant.name, output, kind], fit)
        return family

    def _fill(
        self, family: CounterMetricFamily | GaugeMetricFamily, read: Callable[[Plant], float | None]
    ) -> Metric:
        for plant in self._fleet.plants.values():
            if (value := read(plant)) is not None:
                family.add_metric([plant.name], value)
        return family


def _field(message: str, key: str) -> Callable[[Plant], float | None]:
    return lambda plant: (getattr(plant, message) or {}).get(key)


def _window_age(key: str) -> Callable[[Plant], float | None]:
    def seconds(plant: Plant) -> float | None:
        status = plant.status or {}
        samples, step = (status.get("evidence") or {}).get(key), status.get("sample_time")
        return None if samples is None or step is None else samples * step

    return seconds


def _unrealized(plant: Plant) -> float | None:
    accepted, realized = (_field("status", key)(plant) for key in ("accepted", "realized"))
    return None if accepted is None or realized is None else accepted - realized
