"""Random models as snapshots, and a slow, obvious way to run one."""

import numpy as np

PARTS = ("A", "B", "C", "D", "K", "state_offset", "output_offset")


def random_snapshot(
    seed=0, order=3, inputs=("u1", "u2"), outputs=("y1", "y2"), scheduling=("p1", "p2"), **keys
):
    """Every term is non-zero, and the model and its predictor are stable for |p| <= 1."""
    rng = np.random.default_rng(seed)
    n, nu, ny, n_p = order, len(inputs), len(outputs), len(scheduling)
    shapes = [(n, n), (n, nu), (ny, n), (ny, nu), (n, ny), (n,), (ny,)]
    sizes = [0.6 / n, 1, 1, 0.5, 0.2 / n, 0.3, 0.3]
    snapshot = {
        "format": "lpvstream.model/1",
        "inputs": list(inputs),
        "outputs": list(outputs),
        "scheduling": list(scheduling),
        "sample_time": 0.1,
        "noise_covariance": np.eye(ny).tolist(),
        "scheduling_range": [[-100.0, 100.0]] * n_p,
    }
    for part, shape, size in zip(PARTS, shapes, sizes, strict=True):
        stack = size * rng.uniform(-1, 1, (1 + n_p, *shape))
        stack[1:] *= 0.3 / max(n_p, 1)
        snapshot[part] = stack.tolist()
    return snapshot | keys


def random_record(model, n=60, seed=1):
    """u, y and p, unrelated to each other."""
    rng = np.random.default_rng(seed)
    return [rng.uniform(-1, 1, (n, len(names))) for names in (model.inputs, model.outputs, model.scheduling)]


def naive_run(snapshot, u, p, measured=(), x=None, before=None):
    """Predict while `measured` lasts, then simulate.

    p is an array, or a function of the time and of the outputs so far, which begin with `before`.
    """
    x = np.zeros(len(snapshot["A"][0])) if x is None else np.array(x)
    outputs, seen = [], [] if before is None else list(before)
    for t in range(len(u)):
        psi = [1, *(p(t, seen) if callable(p) else p[t])]
        A, B, C, D, K, b, d = (
            sum(factor * np.array(term) for factor, term in zip(psi, snapshot[part], strict=True))
            for part in PARTS
        )
        outputs.append(C @ x + D @ u[t] + d)
        seen.append(measured[t] if t < len(measured) else outputs[-1])
        x = A @ x + B @ u[t] + b + K @ (seen[-1] - outputs[-1])
    return np.array(outputs)
