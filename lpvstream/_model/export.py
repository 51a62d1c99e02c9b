"""Models for python-control, scipy.signal and MATLAB. Each library is imported when it is asked for."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.system import PARTS
from .._errors import LpvstreamError
from .runs import advance_once

if TYPE_CHECKING:
    from .frozen import FrozenModel
    from .model import Model


def _control() -> Any:
    try:
        import control
    except ImportError:
        raise LpvstreamError("This needs python-control: pip install 'lpvstream[control]'.") from None
    return control


def _labels(names: Sequence[str]) -> list[str]:
    """python-control keeps the dot for `system.signal`, and merges signals of one name."""
    labels = [name.replace(".", "_") for name in names]
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise LpvstreamError(f"Two signals would be called {twice[0]!r} in python-control. Rename a channel.")
    return labels


def _matrices(frozen: "FrozenModel") -> list[np.ndarray]:
    if not frozen.inputs:
        raise LpvstreamError("The model has no input, so there is no system from u to y to export.")
    return [matrix.copy() for matrix in (frozen.A, frozen.B, frozen.C, frozen.D)]


def frozen_to_control(frozen: "FrozenModel") -> Any:
    return _control().ss(
        *_matrices(frozen), frozen.sample_time, inputs=_labels(frozen.inputs), outputs=_labels(frozen.outputs)
    )


def frozen_to_scipy(frozen: "FrozenModel") -> Any:
    from scipy import signal

    return signal.StateSpace(*_matrices(frozen), dt=frozen.sample_time)


def model_to_control(model: "Model") -> Any:
    nu, _, n_p = model.signals.sizes
    return _control().nlsys(
        lambda _t, x, v, _parameters: advance_once(model, x, v[:nu], v[nu:])[0],
        lambda _t, x, v, _parameters: advance_once(model, x, v[:nu], v[nu:])[1],
        inputs=_labels([*model.inputs, *(f"p[{i}]" for i in range(n_p))]),
        outputs=_labels(model.outputs),
        states=model.order,
        dt=model.sample_time,
    )


def save_mat(model: "Model", path: str | os.PathLike[str]) -> None:
    from scipy.io import savemat

    variables = model.to_dict()
    for key, value in variables.items():
        if key in PARTS:
            variables[key] = np.moveaxis(getattr(model, key), 0, -1)  # MATLAB stacks along the last axis
        elif key in ("inputs", "outputs", "scheduling"):
            variables[key] = np.array(value, dtype=object)  # a cell array
        elif isinstance(value, dict):
            variables[key] = json.dumps(value)
        elif isinstance(value, list):
            variables[key] = getattr(model, key)
    with Path(path).open("wb") as file:
        savemat(file, variables, oned_as="column")
