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


def apply(channel: Column, others: list[Column]) -> list[str]:
    """Make a cycler's current negative in discharge. Where a column only may hold a sign, a note names it."""
    telling = [
        column for column in others if is_text(column) or _DIRECTION.fullmatch(names.stem(column.name))
    ]
    if not telling or (channel.data < 0).any():
        return []
    values = np.nan_to_num(channel.data.to_numpy(), posinf=0)
    is_flow = _FLOW.fullmatch(names.stem(channel.name)) or channel.unit in ("A", "mA", "W")
    for column in telling:
        (labels, codes), name = column.labels(), names.stem(column.name)
        if len(labels) > _MOST_STATES:
            continue
        out, into, back = (
            np.array([bool(kind.fullmatch(label.lower())) for label in labels])[codes] & (values > 0)
            for kind in (_DISCHARGE, _CHARGE, _BACKWARD)
        )
        # C and D are also shifts and gears, but there something flows in the other states too.
        letters, idle = all(len(label) <= 1 for label in labels), values[~(out | into)]
        named = _STATE.fullmatch(name) if letters else into.any()
        cycles = out.any() and idle.sum() <= _AT_REST * values[out].mean() * len(idle)
        if is_flow and named and (cycles if letters else out.any()):
            channel.data = channel.data.mask(out, -values)
            return [f"{channel.name!r} is taken as negative where column {column.name!r} says discharge"]
        reverses = back.any() and values[~back].any() and (_DIRECTION.fullmatch(name) or "+" in labels)
        if (cycles or reverses) and (is_flow or values.min() < 0.2 * values.max()):
            return [
                f"{channel.name!r} is never negative, and is read so. "
                f"If column {column.name!r} holds its sign, the model will be wrong"
            ]
    return []
