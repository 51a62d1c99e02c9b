"""The plant's own matrices, without the states of disturbances and of dead time."""

import math

import numpy as np

from lpvstream_services.dashboard.messages import Json

Parts = dict[str, np.ndarray]


def plant_matrices(compact: Json) -> Json:
    """From a compact snapshot that the library has written. The periods of `cycles` are in samples."""
    parts = {key: np.array(compact[key]) for key in ("A", "B", "C", "D", "state_offset", "output_offset")}
    structure = compact["structure"]
    n = _plant_order(parts, structure.get("disturbance_states"))
    poles = np.linalg.eigvals(parts["A"][0, n:, n:])
    parts, late = _without_further_lines(_leading(parts, n), structure.get("plant_order"))
    return {key: part.tolist() for key, part in parts.items()} | {
        "order": parts["A"].shape[1],
        "late": late,
        "delays": compact["delays"],
        "disturbance_states": len(poles),
        "cycles": [2 * math.pi / angle for angle in np.angle(poles).tolist() if 1e-9 < angle < math.pi],
    }


def _leading(parts: Parts, n: int) -> Parts:
    A, B, C, offset = (parts[key] for key in ("A", "B", "C", "state_offset"))
    return parts | {"A": A[:, :n, :n], "B": B[:, :n], "C": C[:, :, :n], "state_offset": offset[:, :n]}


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
