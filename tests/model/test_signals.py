"""From tables of channels to rows, at once and in pieces."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from lpvstream import LpvstreamError
from lpvstream._signals import RowStream, Signals

# Each expression beside its meaning, where at(channel, delay) reads the table.
MEANINGS = {
    "v": lambda at: at("v", 0),
    "w": lambda at: at("w", 0),
    "u * v": lambda at: at("u", 0) * at("v", 0),
    "1 / w": lambda at: 1 / at("w", 0) if at("w", 0) else math.inf,
    "v[-3]": lambda at: at("v", 3),
    "y[-1] - y[-2] * w": lambda at: at("y", 1) - at("y", 2) * at("w", 0),
}


@st.composite
def tables(draw):
    signals = Signals(["u"], ["y"], draw(st.lists(st.sampled_from(list(MEANINGS)), unique=True, max_size=3)))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    table = rng.integers(-3, 4, (draw(st.integers(0, 30)), len(signals.channels))).astype(float)
    holes = rng.random(table.shape) < 0.03
    table[holes] = rng.choice([np.nan, np.inf], holes.sum())
    return signals, table


def usable(rows):
    """Any row that is not finite is a gap, whatever else it holds."""
    return np.where(np.isfinite(rows).all(axis=1, keepdims=True), rows, np.nan)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(tables())
def test_rows_equal_a_reading_sample_by_sample(case):
    signals, table = case
    expected = np.full((len(table), signals.width), np.nan)
    for t in range(signals.max_delay, len(table)):

        def at(channel, delay, t=t):
            return table[t - delay, signals.channels.index(channel)]

        if np.isfinite(table[t - signals.max_delay : t + 1]).all():
            scheduling = [MEANINGS[text](at) for text in signals.scheduling]
            expected[t] = [at("u", 0), at("y", 0), *scheduling, *(at(*leaf) for leaf in signals.leaves)]
    assert_array_equal(usable(signals.rows(table)), usable(expected))


@settings(max_examples=150, deadline=None, derandomize=True)
@given(tables(), st.lists(st.integers(0, 30), max_size=12))
def test_a_stream_gives_the_same_rows_however_the_table_is_cut(case, cuts):
    signals, table = case
    stream = RowStream(signals)
    pushed = [stream.push(piece) for piece in np.split(table, sorted(cuts))]
    assert_array_equal(usable(np.vstack(pushed)), usable(signals.rows(table)))


def test_missing_data_is_nan_and_a_failed_expression_infinity():
    rows = Signals([], ["y"], ["sqrt(v)"]).rows(np.array([[1, 4], [1, -4], [1, np.nan]]))
    assert_array_equal(rows[:, 1], [2, np.inf, np.nan])


def test_channels_are_inputs_outputs_and_then_what_expressions_name():
    signals = Signals(["u"], ["y"], ["w * u", "y[-2] + v[-4]", "w"])
    assert signals.channels == ("u", "y", "w", "v")
    assert (signals.max_delay, signals.self_scheduled, signals.leaves) == (4, (1,), (("y", 2), ("v", 4)))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ((["u"], [], []), "at least one channel"),
        (("u", ["y"], []), "inputs must be a list"),
        (([""], ["y"], []), "inputs must be a list"),
        ((["y"], ["y"], []), "'y' is listed twice"),
        ((["u"], ["y"], ["v", "v"]), "'v' is listed twice"),
        ((["u"], ["y"], ["y**2"]), r"only delayed, as in y\[-1\]"),
    ],
)
def test_wrong_names_are_refused(names, message):
    with pytest.raises(LpvstreamError, match=message):
        Signals(*names)
