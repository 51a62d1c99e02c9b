"""A current that is written without its sign, beside a column that says which way it flows."""

import re

import numpy as np

from lpvstream._internal.tables import Column, is_text
from lpvstream_services.files import names

_FLOW = re.compile(r".*(?:current|amps?|amperes?|power|watts?|strom|courant).*|m?[aiw]|i(?:batt?|cell)|cur")
_STATE = re.compile(r"(?:step)?(?:state|status|mode|type)|md")
_MOST_STATES = 50
_DISCHARGE = re.compile(r"d|(?:.*[^a-z]|c[cvprw]+)?(?:dis?ch(?:arg\w*|g)?|dchg?|entladen)(?:[^a-z].*)?")
_CHARGE = re.compile(r"c|(?:.*[^a-z]|c[cvprw]+)?(?:charg\w*|chg|chrg|cha|laden)(?:[^a-z].*)?")
_BACKWARD = re.compile(r"-|-1|neg(?:ative)?|rev(?:erse)?|ccw|backwards?")
_DIRECTION = re.compile(r".*(?:sign|direction|polarity)|dir")
_AT_REST = 0.02  # of the mean current in discharge


def sign_current(channel: Column, others: list[Column]) -> list[str]:
    """Make a cycler's current negative in discharge. Where a column only may hold a sign, a note names it."""
    state_columns = [
        column for column in others if is_text(column) or _DIRECTION.fullmatch(names.stem(column.name))
    ]
    if not state_columns or (channel.data < 0).any():
        return []
    values = np.nan_to_num(channel.data.to_numpy(), posinf=0)
    is_flow = _FLOW.fullmatch(names.stem(channel.name)) or channel.unit in ("A", "mA", "W")
    for column in state_columns:
        (labels, codes), name = column.labels(), names.stem(column.name)
        if len(labels) > _MOST_STATES:
            continue
        discharging, charging, backward = (
            np.array([bool(kind.fullmatch(label.lower())) for label in labels])[codes] & (values > 0)
            for kind in (_DISCHARGE, _CHARGE, _BACKWARD)
        )
        # C and D are also shifts and gears, but there something flows in the other states too.
        letters, idle = all(len(label) <= 1 for label in labels), values[~(discharging | charging)]
        named = _STATE.fullmatch(name) if letters else charging.any()
        cycles = discharging.any() and idle.sum() <= _AT_REST * values[discharging].mean() * len(idle)
        if is_flow and named and (cycles if letters else discharging.any()):
            channel.data = channel.data.mask(discharging, -values)
            return [f"{channel.name!r} is taken as negative where column {column.name!r} says discharge"]
        is_direction = _DIRECTION.fullmatch(name) or "+" in labels
        reverses = is_direction and backward.any() and values[~backward].any()
        if (cycles or reverses) and (is_flow or values.min() < 0.2 * values.max()):
            return [
                f"{channel.name!r} is never negative, and is read so. "
                f"If column {column.name!r} holds its sign, the model will be wrong"
            ]
    return []
