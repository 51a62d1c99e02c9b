"""The plant's own matrices in a snapshot, without its delay lines and disturbance states.

`Model.from_dict` is not used: it loads Numba, which needs a folder to write to, and the dashboard has none.
"""

import math

import numpy as np

from lpvstream_services.dashboard.messages import Json, fields, items, numbers

_WHOLE, _COMPACT = "lpvstream.model/1", "lpvstream.model/2"

Parts = dict[str, np.ndarray]


def read_matrices(snapshot: Json, n_inputs: int, n_outputs: int, n_scheduling: int) -> Json:
    """The matrices, with dead times and the periods of the disturbance's cycles in samples."""
    if snapshot.get("format") not in (_WHOLE, _COMPACT):
        raise ValueError(f"its format is neither {_WHOLE} nor {_COMPACT}")
    order = len(items(next(iter(items(snapshot.get("A"))), None)))
    if not order:
        raise ValueError("it has no states")
    shapes = {
        "A": (order, order),
        "B": (order, n_inputs),
        "C": (n_outputs, order),
        "D": (n_outputs, n_inputs),
        "state_offset": (order,),
        "output_offset": (n_outputs,),
    }
    parts = {key: read_array(snapshot, key, 1 + n_scheduling, *shape) for key, shape in shapes.items()}
    structure = fields(snapshot.get("structure"))
    if snapshot["format"] == _COMPACT:
        if (delays := _delays(snapshot, n_inputs)) is None:
            raise ValueError("it does not give a dead time for each input")
    elif (delays := _delays(structure, n_inputs)) and (small := _without_delay_lines(parts, delays)):
        parts = small
    else:
        delays = [0] * n_inputs
    n = _plant_order(parts, structure.get("disturbance_states"))
    poles = np.linalg.eigvals(parts["A"][0, n:, n:])
    parts, late = _without_further_lines(_leading(parts, n), structure.get("plant_order"))
    return {key: part.tolist() for key, part in parts.items()} | {
        "order": parts["A"].shape[1],
        "late": late,
        "delays": delays,
        "disturbance_states": len(poles),
        "cycles": [2 * math.pi / angle for angle in np.angle(poles).tolist() if 1e-9 < angle < math.pi],
    }


def read_array(snapshot: Json, key: str, *shape: int) -> np.ndarray:
    try:
        array = np.array(snapshot.get(key), float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{key} is not an array of numbers") from None
    empty = array.size == 0 == math.prod(shape)
    if not (empty or array.shape == shape) or not np.isfinite(array).all():
        raise ValueError(f"{key} is not a finite array of shape {shape}")
    return array.reshape(shape)


def _delays(holder: Json, n_inputs: int) -> list[int] | None:
    given = numbers(holder.get("delays"))
    delays = [int(delay) for delay in given if delay is not None and delay >= 0 and delay % 1 == 0]
    return delays if len(delays) == len(given) == n_inputs else None


def _leading(parts: Parts, n: int) -> Parts:
    A, B, C, offset = (parts[key] for key in ("A", "B", "C", "state_offset"))
    return parts | {"A": A[:, :n, :n], "B": B[:, :n], "C": C[:, :, :n], "state_offset": offset[:, :n]}


def _without_delay_lines(parts: Parts, delays: list[int]) -> Parts | None:
    """None unless the last states are plain delay lines: the matrices may have been edited.

    An input's line holds u_(t-1) ... u_(t-d), and its last state takes the input's columns of B and D.
    """
    order = parts["A"].shape[1]
    n = start = order - sum(delays)
    if not 0 < n < order:
        return None
    rest = np.block([[parts["A"], parts["B"]], [parts["C"], parts["D"]]])
    columns = rest[:, :, order:].copy()
    for i, delay in enumerate(delays):
        if delay:
            line = np.arange(start, start := start + delay)
            rest[0, line, [order + i, *line[:-1]]] -= 1
            columns[:, :, i] = rest[:, :, line[-1]]
            if rest[:, :, [order + i, *line[:-1]]].any():
                return None
    if rest[:, n:order].any() or parts["state_offset"][:, n:].any():
        return None
    return _leading(parts, n) | {"B": columns[:, :n], "D": columns[:, order:]}


def _without_further_lines(parts: Parts, n: object) -> tuple[Parts, list[Json]]:
    """Where each output has its own model, the states from `n` on delay an input further for some of them.

    They are added into B and D. The list gives the share of each: its input, its further delay, and its
    column of [B; D] for each entry of psi.
    """
    order = parts["A"].shape[1]
    if type(n) is not int or not 0 < n < order or parts["state_offset"][:, n:].any():
        return parts, []
    whole = np.block([[parts["A"], parts["B"]], [parts["C"], parts["D"]]])
    rest = np.delete(whole, np.s_[n:order], axis=1)
    columns, late = rest[:, :, order:].copy(), []
    holds = {order + i: (i, 0) for i in range(columns.shape[2])}  # an input and its delay, by column
    for state in range(n, order):
        source = int(whole[0, state].argmax())
        if source not in holds or whole[0, state, source] != 1 or np.count_nonzero(whole[:, state]) != 1:
            return parts, []
        i, delay = holds[state] = holds[source][0], holds[source][1] + 1
        if rest[:, :, state].any():
            if (columns[:, :, i].any(axis=0) & rest[:, :, state].any(axis=0)).any():
                return parts, []  # an output has one dead time for each input
            columns[:, :, i] += rest[:, :, state]
            late.append({"input": i, "delay": delay, "column": rest[:, :, state].tolist()})
    return _leading(parts, n) | {"B": columns[:, :n], "D": columns[:, n:]}, late


def _plant_order(parts: Parts, disturbances: object) -> int:
    """States that the inputs reach are the plant's, whatever `structure` says."""
    A, order = parts["A"], parts["A"].shape[1]
    n = order - disturbances if type(disturbances) is int and 0 < disturbances < order else order
    links = (parts["B"][:, n:], parts["state_offset"][:, n:], A[:, n:, :n], A[:, :n, n:])
    return order if any(link.any() for link in links) else n
