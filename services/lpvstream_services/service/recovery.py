"""Bringing a plant back from the store."""

import functools
import json
import logging

from lpvstream_services.dashboard import Fleet
from lpvstream_services.service.ledger import same_finding
from lpvstream_services.service.plant import Plant
from lpvstream_services.store import Event, Store

_log = logging.getLogger(__name__)

_MOST_SHOWN = 500  # models, and drift events, per plant
_MOST_SHOWN_IN_ALL = 20_000  # so that a large fleet still starts quickly


def restore(plant: Plant, store: Store) -> None:
    """Load the plant's checkpoint. A state that cannot be loaded is kept, and the plant starts afresh."""
    spec = plant.pipeline.spec
    saved, stored_samples = store.load(spec.name), functools.partial(store.samples, spec.name)
    if saved is None:
        _continue_history(plant, store)
        return
    plant.ledger.position = saved.position
    try:
        notes, samples, messages = plant.pipeline.restore(saved.state, stored_samples)
        plant.pipeline.status()
    except Exception as error:
        _log.error(
            "%s: starts afresh, as its stored state cannot be used (%s: %s). The store keeps that as %r.",
            spec.name,
            type(error).__name__,
            error,
            store.retire(spec.name),
        )
        plant.start_afresh()
        _continue_history(plant, store)
        return
    if samples is not None:
        plant.ledger.replace_samples(samples)
    for message in messages:
        plant.ledger.note_message(message)
    for note in notes:
        _log.warning("%s: %s", spec.name, note)
    for event in store.events(spec.name, "drift", 1):
        plant.ledger.drift = json.loads(event.payload)
    for message in plant.pipeline.retained():
        if message.suffix == "drift" and same_finding(message.payload, plant.ledger.drift):
            plant.ledger.drift = message.payload


def _continue_history(plant: Plant, store: Store) -> None:
    """A plant that has lost its state must use no version twice."""
    for event in store.events(plant.name, "model", 1):
        plant.pipeline.continue_from(json.loads(event.payload)["version"])


def past_events(plant: Plant, store: Store, fleet_size: int) -> list[Event]:
    most = min(_MOST_SHOWN, 1 + _MOST_SHOWN_IN_ALL // fleet_size)
    return store.events(plant.name, "model", most) + store.events(plant.name, "drift", most)


def show(plant: Plant, events: list[Event], fleet: Fleet) -> None:
    """Give the dashboard what it would have seen, had it been running."""
    for kind, _, payload in events:
        if kind == "model":
            fleet.receive(plant.model_topic, payload)
        else:
            fleet.recall(plant.name, payload)
