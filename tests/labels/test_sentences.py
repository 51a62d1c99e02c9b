"""Counts in warnings agree with their nouns and verbs."""

import numpy as np
import pytest

from lpvstream._core import Samples
from lpvstream._errors import counted
from lpvstream._labels.label import Label, Why, sentence
from lpvstream._signals import Signals

SAMPLES = Samples.from_rows(Signals(["u"], ["y"], []), np.zeros((2000, 2)))


def test_a_noun_is_singular_only_for_one():
    said = [counted(count, "frequency", "frequencies") for count in (0, 1, 2)]
    assert said == ["0 frequencies", "1 frequency", "2 frequencies"]


@pytest.mark.parametrize(
    ("why", "column", "positions", "end"),
    [
        (Why.OUTLIER, 1, [5], "at sample 5. 1 sample was left out."),
        (Why.OUTLIER, 1, [1, 3, 5, 7], " and in 1 more place. 4 samples were left out."),
        (Why.OUTLIER, 1, [1, 3, 5, 7, 9], " and in 2 more places. 5 samples were left out."),
        (
            Why.STOPPED,
            None,
            range(1200),
            "1,200 samples from stops and start-ups of the plant were left out.",
        ),
    ],
)
def test_what_is_left_out_is_counted_in_plain_words(why, column, positions, end):
    assert sentence(SAMPLES, Label(why, column, np.array(positions))).endswith(end)
