"""The scan over dead times against one regression for each."""

import numpy as np
import pytest

from lpvstream._select.deadtime import _Scanner


@pytest.mark.parametrize("seed", range(6))
def test_the_scan_equals_a_regression_for_each_delay(seed):
    rng, longest, padded = np.random.default_rng(seed), 9, 120
    times = np.flatnonzero(rng.random(padded - longest) < 0.9) + longest
    inputs, y = rng.normal(size=(1 + seed % 3, 4, padded)), rng.normal(size=(len(times), 1 + seed % 2))
    common, delays = rng.normal(size=(3, len(times))), rng.integers(0, longest, len(inputs))
    held = [features[:, times - delay] for features, delay in zip(inputs, delays, strict=True)]
    scanner = _Scanner(common, held, times, y, padded)

    for i, features in enumerate(inputs):
        tried = ([common, *held[:i], features[:, times - d], *held[i + 1 :]] for d in range(longest + 1))
        slow = [np.log(np.linalg.lstsq(np.vstack(rows).T, y)[1]).sum() for rows in tried]
        np.testing.assert_allclose(scanner.costs(i, features, longest), slow, atol=1e-8)
