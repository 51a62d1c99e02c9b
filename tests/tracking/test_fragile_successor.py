"""A successor that would run away a little beyond its window is told from one that would not."""

import numpy as np
import pytest

import lpvstream
from lpvstream._core import Samples
from lpvstream._options import Options
from lpvstream._select.dataset import Dataset
from lpvstream._select.next_model import _is_fragile, as_it_is


@pytest.mark.parametrize(("slope", "is_fragile"), [(0.2, False), (0.48, True)])
def test_a_predictor_is_fragile_where_its_plant_is_unstable_nearby(slope, is_fragile):
    rng = np.random.default_rng(0)
    u, p, x = rng.normal(size=3000), np.sin(np.arange(3000) / 60), np.zeros(3001)
    for k in range(3000):
        x[k + 1] = (0.5 + slope * p[k]) * x[k] + u[k]
    y = x[:-1] + 0.1 * rng.normal(size=3000)
    model = lpvstream.identify(u, y, p, refine="prediction")
    data = Dataset.prepare(Samples.from_rows(model.signals, np.c_[u, y, p]), Options(), np.zeros(1))
    assert _is_fragile(as_it_is(model, data, 0).fit) == is_fragile
