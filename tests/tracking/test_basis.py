"""Two models' states are matched by what the inputs do to them, however the window starts."""

from types import SimpleNamespace

import numpy as np
from scipy import signal

import lpvstream
from lpvstream._analysis.fit import Fit
from lpvstream._core import Samples
from lpvstream._options import Options
from lpvstream._select.basis import in_basis_of
from lpvstream._select.dataset import Dataset
from lpvstream._select.next_model import as_it_is


def test_initial_states_that_cancel_leave_the_basis_alone():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(2000, 2))
    y = signal.lfilter([0, 1], [1, -0.92], u[:, 0]) + signal.lfilter([0, 1], [1, -0.919], u[:, 1])
    y += 1e-4 * rng.normal(size=2000)
    model = lpvstream.identify(u, y, order=2)
    data = Dataset.prepare(Samples.from_rows(model.signals, np.c_[u, y]), Options(), np.empty(0))
    fit = as_it_is(model, data, 0, may_rest=False).fit
    unseen = np.linalg.svd(fit.system["C"][0])[2][-1]
    previous = Fit(fit.problem, fit.system, fit.structure, fit.initial + 100 * fit.states.std() * unseen)

    matched = in_basis_of(previous, SimpleNamespace(final=fit), model)
    assert matched.state_basis == "kept"
    np.testing.assert_allclose(matched._system.theta, model._system.theta, atol=1e-4)
