"""A stream, however it is cut into messages, gives the rows that its record gives."""

import numpy as np
import pytest

from lpvstream._signals.records.rows import Record
from lpvstream._signals.records.sampling import on_grid
from support.payloads import EPOCH, SAMPLES, Feed

WAYS = {  # each with its settings, and the channels on each topic
    "whole rows": ({}, {SAMPLES: "uy"}),
    "one topic": ({"topic": "t"}, {"t": "uy"}),
    "a topic each": ({"channels": {name: {"topic": name} for name in "uy"}}, {"u": "u", "y": "y"}),
}
STEPS = 120


def logged(rng, per_step, step):
    """Times (n,) and table (n, 2), with two outages and three bad values."""
    ticks = np.arange(STEPS * per_step)
    for first in rng.integers(20, STEPS - 40, 2):
        ticks = ticks[(ticks < first * per_step) | (ticks >= (first + rng.integers(8, 25)) * per_step)]
    table = rng.standard_normal((len(ticks), 2))
    table[rng.integers(10 * per_step, len(ticks), 3), rng.integers(0, 2, 3)] = np.nan
    return EPOCH + step * ticks / per_step, table


def streamed(rng, times, table, feed, topics):
    """Each topic is cut into messages in its own way, and the service restarts now and then."""
    messages = []
    for topic, names in topics.items():
        share = rng.choice([1, 0.3, 0.02])
        for part in np.split(np.arange(len(times)), np.flatnonzero(rng.random(len(times) - 1) < share) + 1):
            columns = {name: table[part, "uy".index(name)].tolist() for name in names}
            messages.append((part[-1], topic, {"time": times[part].tolist(), **columns}))
    for _, topic, document in sorted(messages, key=lambda message: message[0]):
        feed.send(document, topic, now=times[-1])  # all in time, as from the broker's queue
        if rng.random() < 0.02:
            feed.restart()
    return feed.settle()


def samples(times, table, step, left_out):
    """Rows of [slot, u, y]. A stream cannot know at first that its rows come fast, nor that they end."""
    slots = np.round((times - EPOCH) / step, 3)
    kept = np.isfinite(table).all(axis=1) & (slots > 4) & (slots < STEPS - 1) & ~np.isin(slots, left_out)
    return np.column_stack([slots, table])[kept]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("per_step", [1, 2, 5, 12])
@pytest.mark.parametrize(("seed", "step", "feedthrough"), [(0, 1, True), (1, 0.25, True), (2, 20, False)])
def test_a_stream_gives_the_rows_of_its_record(way, per_step, seed, step, feedthrough):
    rng, (settings, topics) = np.random.default_rng([seed, per_step]), WAYS[way]
    times, table = logged(rng, per_step, step)
    record = Record(("u", "y"), table, times, np.arange(len(times)), has_unit=True)
    whole = on_grid(record, ["y"], step, average_outputs=feedthrough)
    # Where an outage begins, fast separate values give one more sample: their last is the nearest.
    outages = np.ceil((times[:-1][np.diff(times) > 2 * step] - EPOCH) / step)
    left_out = outages if way != "whole rows" and per_step > 1 else []
    expected = samples(whole.times, whole.table, step, left_out)
    assert len(expected) > 55
    feed = streamed(rng, times, table, Feed(step, feedthrough=feedthrough, **settings), topics)
    np.testing.assert_allclose(samples(feed.times, feed.table, step, left_out), expected, atol=1e-4)
