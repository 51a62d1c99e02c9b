import contextlib
import os
import shutil
import sqlite3

import numpy as np
import pytest

from lpvstream._errors import LpvstreamError
from lpvstream_services.plant.ingest import Aligned
from lpvstream_services.store import Checkpoint, Entry, Event, Store, Write
from lpvstream_services.store.database import pack, write_failure
from lpvstream_services.store.history import History

MARK = b"a recognisable part"


def checkpoint(step, channels=("u", "y"), sample_time=1.0, parts=None):
    """Ten rows, in which channel j at time t has the value 10 t + j."""
    times = np.arange(10.0 * step, 10.0 * step + 10)
    table = 10 * times[:, None] + np.arange(len(channels))
    events = [Event("model", float(step), b"%d" % step)]
    parts = {name: pack(part) for name, part in (parts or {}).items()}
    return Checkpoint("a", step, parts, channels, sample_time, Aligned(times, table), 25, events)


def save(store, *checkpoints):
    store.commit(Write(checkpoints=list(checkpoints)))


def test_checkpoints_add_up(tmp_path):
    with Store(tmp_path, 5) as store:
        save(store, checkpoint(0, parts={"kept": [1], "new": 1}), checkpoint(1, parts={"new": 2}))
    with Store(tmp_path, 5) as store:
        saved, samples = store.load("a"), store.samples("a", ("u", "y"), 1.0)
        assert store.load("b") is None
    assert (saved.position, saved.state) == (1, {"kept": [1], "new": 2})
    np.testing.assert_array_equal(samples.table[:, 1], 10 * np.arange(20) + 1)


def test_entry_numbers_outlive_the_journal(tmp_path):
    entries = [Entry(number, "t", b"\x00\xff", 1.5, False, 7) for number in (1, 2, 3)]
    with Store(tmp_path, 5) as store:
        store.commit(Write(entries[:2]))
        store.commit(Write(entries[2:], needless_up_to=1))  # within a batch, which must stay
        assert list(store.journal()) == entries
        store.commit(Write(checkpoints=[checkpoint(3)], needless_up_to=3))
        assert (list(store.journal()), store.last_number()) == ([], 3)


def test_the_store_stops_growing(tmp_path):
    sizes = []
    for steps in (range(20), range(20, 220)):
        with Store(tmp_path, 5) as store:
            for step in steps:
                entry = Entry(step + 1, "t", bytes(500), 0.0, False, 0)
                store.commit(Write([entry], [checkpoint(step)], needless_up_to=step))
            times = store.samples("a", ("u", "y"), 1.0).times
        sizes.append(store.path.stat().st_size)
    assert sizes[1] == sizes[0]
    np.testing.assert_array_equal(times, np.arange(2170, 2200))
    assert [event.payload for event in History(tmp_path).of("a")] == [b"%d" % n for n in range(215, 220)]


def test_gaps_push_no_sample_out_of_the_store(tmp_path):
    with Store(tmp_path, 5) as store:
        for step in range(20):
            gappy = checkpoint(step)
            gappy.samples.table[::2] = np.nan
            save(store, gappy)
        assert np.isfinite(store.samples("a", ("u", "y"), 1.0).table[:, 0]).sum() == 25


def test_only_samples_that_fit_the_configuration_come_back(tmp_path):
    with Store(tmp_path, 5) as store:
        newer = checkpoint(1, ("y", "p", "u"))
        newer.samples.table[-1, 1] = np.nan
        save(store, checkpoint(0), newer)
        table = store.samples("a", ("y", "u"), 1.0).table
        np.testing.assert_array_equal(table[[0, 10, 19]], [[1, 0], [100, 102], [np.nan, np.nan]])
        assert len(store.samples("a", ("p",), 1.0).times) == 10
        assert len(store.samples("a", ("u", "q"), 1.0).times) == 0
        assert len(store.samples("a", ("u", "y"), 2.0).times) == 0


def test_a_checkpoint_can_replace_the_samples(tmp_path):
    with Store(tmp_path, 5) as store:
        save(store, checkpoint(3), checkpoint(1)._replace(replaces_samples=True))
        np.testing.assert_array_equal(store.samples("a", ("u", "y"), 1.0).times, np.arange(10, 20))


def test_a_second_user_is_locked_out(tmp_path):
    with Store(tmp_path, 5), pytest.raises(LpvstreamError, match="another lpvstream service"):
        Store(tmp_path, 5)


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    with Store(tmp_path, 5) as store:
        pass
    with contextlib.closing(sqlite3.connect(store.path)) as connection:
        connection.execute("PRAGMA user_version = 2")
    before = store.path.read_bytes()
    with pytest.raises(LpvstreamError, match="has format 2, but this release reads format 1"):
        Store(tmp_path, 5)
    assert store.path.read_bytes() == before


def test_a_file_is_no_state_dir(tmp_path):
    (tmp_path / "state").touch()
    with pytest.raises(LpvstreamError, match="must be a folder"):
        Store(tmp_path / "state", 5)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"not a database" * 100,
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:4096] + bytes(len(data) - 4096),
        lambda data: data.replace(MARK, MARK.upper()),
        lambda data: data.replace(b"CREATE TABLE parts", b"CREATE TABLE \xff\xffrts"),
    ],
    ids=["other file", "emptied", "cut off", "zeroed", "changed value", "changed schema"],
)
def test_a_damaged_store_is_set_aside_intact(tmp_path, caplog, damage):
    with Store(tmp_path, 5) as first:
        save(first, checkpoint(0, parts={"part": MARK}))
    damaged = damage(first.path.read_bytes())
    marks = (tmp_path / "marks").read_bytes()
    for _ in range(2):  # the second must not replace the first
        first.path.write_bytes(damaged)
        (tmp_path / "marks").write_bytes(marks)
        with Store(tmp_path, 5) as store:
            assert store.load("a") is None
            assert store.identity == first.identity and "set aside" in store.loss
    assert [path.read_bytes() for path in tmp_path.glob("damaged-*/lpvstream.db")] == [damaged] * 2
    assert "set aside" in caplog.text


def flip(path, table, column, where):
    with contextlib.closing(sqlite3.connect(path)) as store, store:
        (blob,) = store.execute(f"SELECT {column} FROM {table} WHERE {where}").fetchone()
        store.execute(f"UPDATE {table} SET {column} = ? WHERE {where}", (blob[:-1] + bytes([blob[-1] ^ 1]),))


def holdings(folder, store, plant):
    saved, samples = store.load(plant), store.samples(plant, ("u", "y"), 1.0)
    models = [int(event.payload) for event in History(folder).of(plant)]
    return saved and (saved.state, len(samples.times)), models


def fill(store):
    for plant in "ab":
        save(store, *(checkpoint(step, parts={"x": 1, "z": 2})._replace(plant=plant) for step in range(3)))
    return ({"x": 1, "z": 2}, 30), [0, 1, 2]


@pytest.mark.parametrize(
    ("place", "state", "models"),
    [
        (("history", "payload", "number = 1"), ({"x": 1, "z": 2}, 30), [1, 2]),
        (("samples", "block", "last_row = 20"), ({"x": 1, "z": 2}, 10), [0, 1, 2]),
        (("parts", "value", "name = 'z'"), None, [0, 1, 2]),
    ],
)
def test_a_flipped_bit_costs_only_what_it_hits(tmp_path, place, state, models):
    with Store(tmp_path, 5) as store:
        whole = fill(store)
    flip(store.path, *place[:2], f"plant = 'a' AND {place[2]}")
    with Store(tmp_path, 5) as store:
        assert [holdings(tmp_path, store, plant) for plant in "ab"] == [(state, models), whole]
        assert store.loss is None if state == whole[0] else "of a are lost" in store.loss
    with Store(tmp_path, 5) as store:
        assert store.loss is None


def test_no_flipped_bit_stops_a_start_or_changes_a_value(tmp_path):
    with Store(tmp_path, 5) as store:
        whole = fill(store)
    sound, rng = store.path.read_bytes(), np.random.default_rng(0)
    for place in rng.choice(np.flatnonzero(np.frombuffer(sound, np.uint8)), 25):
        store.path.write_bytes(sound[:place] + bytes([sound[place] ^ 1 << place % 8]) + sound[place + 1 :])
        with Store(tmp_path, 5) as store:
            for plant in "ab":
                assert store.loss or store.load(plant).state == whole[0][0]
                times, table = store.samples(plant, ("u", "y"), 1.0)
                assert (table[:, 0] == 10 * times).all()


@pytest.mark.parametrize("newest", ["entries", "checkpoints"])
@pytest.mark.parametrize("damaged", [False, True])
def test_a_damaged_wal_is_noticed(tmp_path, newest, damaged):
    with Store(tmp_path / "live", 5) as store:
        whole = fill(store)
        writes = {"entries": [Entry(9, "t", b"x", 0.0, False, 0)], "checkpoints": [checkpoint(3)]}
        store.commit(Write(**{newest: writes[newest]}))
        folder = shutil.copytree(tmp_path / "live", tmp_path / "killed")
    wal = folder / "lpvstream.db-wal"
    wal.write_bytes(wal.read_bytes()[:-1] + bytes([wal.read_bytes()[-1] ^ damaged]))
    with Store(folder, 5) as store:
        assert holdings(folder, store, "b") == whole
        assert "though acknowledged" in store.loss if damaged else store.loss is None


def test_the_files_are_their_owners_alone(tmp_path):
    for _ in ("new", "as an earlier release left them"):
        with Store(tmp_path, 5) as store:
            fill(store)
            assert {file.stat().st_mode & 0o777 for file in tmp_path.iterdir()} == {0o600}
        for file in tmp_path.iterdir():
            file.chmod(0o644)


def test_a_read_only_store_is_called_that(tmp_path, monkeypatch):
    with Store(tmp_path, 5) as store:
        store._database.execute("PRAGMA query_only = ON")
        with pytest.raises(sqlite3.Error) as raised:
            fill(store)
    assert "read-only" in write_failure(raised.value)
    monkeypatch.setattr(os, "access", lambda path, _: path != store.path)  # as root may write anything
    with pytest.raises(LpvstreamError, match=r"lpvstream\.db is read-only"):
        Store(tmp_path, 5)
