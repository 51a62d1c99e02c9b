"""A payload's metrics as readings, by what the birth declared."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from lpvstream_services.payloads.decoding import NameBudget, too_many
from lpvstream_services.payloads.quality import SPARKPLUG, Flag
from lpvstream_services.payloads.readings import MAX_VALUES, Reading
from lpvstream_services.payloads.sparkplug.wire import INTEGER_BITS

_VALUE_FIELDS = ("double_value", "float_value", "int_value", "long_value", "boolean_value", "string_value")
_FIELDS_OF_TYPE = {
    **dict.fromkeys(range(1, 9), ("int_value", "long_value")),
    **dict.fromkeys((9, 10), ("float_value", "double_value")),
    11: ("boolean_value",),
}


class StaleBirthError(Exception):
    """A value is not of the type that its alias was born with, so a later birth was missed."""


@dataclass
class Birth:
    """What one node or device declared of the wanted metrics. A template's members are INSTANCE/MEMBER."""

    names: dict[int, str] = field(default_factory=dict)  # by alias
    types: dict[str, int] = field(default_factory=dict)

    @classmethod
    def declared_in(cls, message: Any, wanted: set[str] | None) -> "Birth":
        birth = cls()
        for name, metric, _ in _flatten(message.metrics, {}, NameBudget()):
            if wanted is None or any(one == name or one.startswith(f"{name}/") for one in wanted):
                birth.types[name] = metric.datatype
                if metric.HasField("alias"):
                    birth.names[metric.alias] = name
        return birth

    def readings(self, message: Any, wanted: set[str] | None) -> list[Reading]:
        sent = message.timestamp or None
        found: list[Reading] = []
        for name, metric, outer in _flatten(message.metrics, self.names, NameBudget()):
            if metric.HasField("template_value") or not (wanted is None or name in wanted):
                continue
            if len(found) == MAX_VALUES:
                raise too_many(MAX_VALUES, "values")
            historical = metric.is_historical or outer.is_historical
            stamp = metric.timestamp or outer.timestamp or sent
            flags = _quality(metric) or _quality(outer)
            found.append(Reading((name,), self._value(name, metric), (), flags, stamp, sent, (), historical))
        return found

    def _value(self, name: str, metric: Any) -> object:
        kind = next((kind for kind in _VALUE_FIELDS if metric.HasField(kind)), None)
        if metric.is_null or kind is None:
            return None
        value, datatype = getattr(metric, kind), metric.datatype or self.types.get(name, 0)
        if not metric.name and kind not in _FIELDS_OF_TYPE.get(datatype, _VALUE_FIELDS):
            raise StaleBirthError
        if kind == "string_value":
            return _text(value)
        if kind not in ("int_value", "long_value"):
            return value
        if not datatype:  # its sign is unknown
            return None
        if bits := INTEGER_BITS.get(datatype):  # at its own width, or sign-extended
            half = 1 << (bits - 1)
            return (value + half) % (2 * half) - half
        return value


def _flatten(
    metrics: Iterable[Any], names: dict[int, str], budget: NameBudget, prefix: str = "", outer: Any = None
) -> Iterator[tuple[str, Any, Any]]:
    """Each metric that has a known name, with that name and the outermost metric around it."""
    for metric in metrics:
        budget.spend(len(prefix))
        if metric.name:
            name: str | None = prefix + _text(metric.name)
        else:
            name = names.get(metric.alias) if metric.HasField("alias") else None
        if name is None or metric.template_value.is_definition:
            continue
        top = metric if outer is None else outer
        yield name, metric, top
        if metric.HasField("template_value"):
            budget.spend(len(name))
            yield from _flatten(metric.template_value.metrics, names, budget, f"{name}/", top)


def _quality(metric: Any) -> tuple[Flag, ...]:
    for key, value in zip(metric.properties.keys, metric.properties.values, strict=False):
        if key.lower() == b"quality":
            code = _text(value.string_value) or value.int_value or value.long_value
            return (Flag(SPARKPLUG, code),)
    return ()


def _text(raw: bytes) -> str:
    return raw.decode(errors="replace")
