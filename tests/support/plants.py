"""Records of the known plants, and models judged by their response."""

import warnings

import numpy as np

from benchmarks._studied import experiment
from lpvstream_services.simulated import best_fit_rate


def record(name="twin", n=2000, snr_db=25, seed=0):
    """u, y and p."""
    return experiment(name, n, snr_db, np.random.default_rng(seed))[:3]


def response(model, u, p=None, y=None):
    """The free run, or the prediction of y. Fresh data may leave the fitted range a little."""
    with warnings.catch_warnings(action="ignore"):
        return model.simulate(u, p) if y is None else model.predict(u, y, p)


def fit_on_fresh_data(model, name="twin"):
    """BFR against the true plant: in free run, or for the unstable plant in prediction."""
    test = experiment(name, 1500, 20, np.random.default_rng(999))
    estimate = response(model, test.u, test.p, test.y if name == "feedback" else None)
    return best_fit_rate(test.noise_free[100:], estimate[100:])


def difference(model, other, u, y, p):
    """The largest gap between two models' free runs and predictions."""
    return max(np.abs(response(model, u, p, m) - response(other, u, p, m))[50:].max() for m in (None, y))
