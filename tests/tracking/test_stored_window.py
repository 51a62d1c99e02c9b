"""The window through a real store: blocks far older than the stored samples outlive a restart."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from lpvstream._tracking import realize
from lpvstream_services.plant import Pipeline, PlantSpec
from lpvstream_services.service.ledger import Ledger
from lpvstream_services.service.recovery import restore
from lpvstream_services.store import Store, Write
from lpvstream_services.store.history import History
from support.loops import by_hand, in_loop, steps, with_stop

N = 20_000
SETTINGS = {"inputs": ["u"], "outputs": ["y"], "sample_time": 1.0, "window": 3000}


class Served:
    """A plant as the service holds it, less the realizations."""

    def __init__(self, store, **settings):
        spec = PlantSpec.from_table("loop", SETTINGS | settings)
        self._store, self._plant = (
            store,
            SimpleNamespace(name="loop", pipeline=Pipeline(spec), ledger=Ledger(spec)),
        )
        restore(self._plant, store)
        self.pipeline, self.ledger = self._plant.pipeline, self._plant.ledger

    def feed(self, table, start, stop, spoil=lambda state: state):
        for first in range(start, stop, 700):
            times = np.arange(first, min(first + 700, stop))
            self.ledger.note_samples(self.pipeline.receive_table(1.0 * times, table[times])[0])
            self._store.commit(Write(checkpoints=[self.ledger.close(spoil(self.pipeline.state()))]))
        return self

    @property
    def rows(self):
        return self.pipeline.job().window.samples.rows.tolist()


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "state", 10) as store:
        yield store


@pytest.fixture(scope="module")
def table():
    rng, t = np.random.default_rng(0), np.arange(N)
    rows = in_loop(rng, 2 * steps(rng, N, 50, 150) * (t < 4000) + 2.0 * (t > 17_000))
    rows[[2500, 9000, 9001]] = np.nan
    return with_stop(rng, rows, 11_000, 13_000, "trip")


def test_restarts_at_any_time_leave_the_window_as_it_would_have_been(store, tmp_path, table):
    with Store(tmp_path / "other", 10) as other:
        steady, start = Served(other), 0
        for stop in (3333, 9002, 12_345, 13_100, 17_010, N):
            Served(store).feed(table, start, stop)
            restarted, start = Served(store), steady.feed(table, start, stop) and stop
            assert restarted.rows == steady.rows
            assert restarted.pipeline.status() == steady.pipeline.status()
    evidence = restarted.pipeline.status()["evidence"]
    assert evidence["activity"] == "regulated" and evidence["stretches"] > 1
    assert evidence["oldest"] > N - 4000
    assert evidence["newest"] == pytest.approx(N - 17_000, abs=800)
    assert 0.4 < evidence["inputs"]["u"]["share"] < 0.9


def test_an_excited_plant_stores_no_sample_twice(store, table):
    assert not Served(store).feed(table, 0, 4000).pipeline.state()["archive"]["rows"]


def test_a_state_that_lists_no_blocks_has_its_samples_judged_anew(store, table):
    def as_released(state):
        progress = {key: value for key, value in state["progress"].items() if key != "tick"}
        return {key: part for key, part in state.items() if key not in ("window", "archive")} | {
            "progress": progress
        }

    Served(store).feed(table, 0, 5500, as_released)
    rows = np.array(Served(store).rows)
    assert np.isin(table[2600:4000, 1], rows[:, 1]).all()
    assert not np.isin(table[5000:, 1], rows[:, 1]).any()


def test_a_running_signal_can_be_added_without_losing_the_window(store):
    rng = np.random.default_rng(1)
    speed = np.where(np.arange(4000) // 1000 == 2, 40.0, 1500.0)
    table = np.c_[by_hand(rng, steps(rng, 4000), gain=speed / 750), speed]
    Served(store).feed(table[:, :2], 0, 1500)
    Served(store, running="speed", running_above=100).feed(table, 1500, 2900)
    outputs = np.array(Served(store, running="speed", running_above=100).feed(table, 2900, 4000).rows)[:, 1]
    kept = np.isin(table[:, 1], outputs)
    assert kept[100:1900].all()
    assert not kept[2000:3000].any()
    assert kept[3200:].all()


def test_learned_scheduling_is_kept_through_quiet_spells_and_restarts(store):
    rng, t = np.random.default_rng(3), np.arange(9000)
    u = steps(rng, len(t)) * ((t < 3000) | (t > 7500))
    table, served = np.c_[u, by_hand(rng, u + 0.5 * u**2)[:, 1]], Served(store, learn=True, order=2)
    pipeline = served.feed(table, 0, 3000).pipeline
    learned = pipeline.finish(realize(pipeline.job()))[0].payload["scheduling"]
    served.feed(table, 3000, 7000)
    pipeline = Served(store, learn=True, order=2).feed(table, 7000, 9000).pipeline
    outcome = realize(pipeline.job())
    assert list(outcome.model.scheduling) == learned != []
    assert outcome.memory.anchor
    assert outcome.model.quality["simulation_fit"][0] > 90


def test_dead_time_is_stored_small_and_comes_back_as_published(store, tmp_path):
    rng, served = np.random.default_rng(2), Served(store, delays={"u": 150}, order=2)
    table = by_hand(rng, steps(rng, 2100), dead_time=150)
    pipeline = served.feed(table, 0, 2000).pipeline
    (message,) = (
        message for message in pipeline.finish(realize(pipeline.job())) if message.suffix == "model"
    )
    served.ledger.note_message(message)
    assert len(message.payload["A"][0]) == 152
    assert len(served.ledger.events[0].payload) + len(json.dumps(pipeline.state()["model"])) < 10_000
    served.feed(table, 2000, 2100)
    assert json.loads(History(tmp_path / "state").of("loop")[0].payload) == message.payload
    assert Served(store, delays={"u": 150}, order=2).pipeline.retained()[0] == message
    compact = Served(store, delays={"u": 150}, order=2, compact=True).pipeline.retained()[0].payload
    assert (compact["delays"], len(compact["A"][0])) == ([150], 2)
