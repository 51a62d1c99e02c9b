"""Every value in a payload, with its field name, timestamp and quality.

A timestamp or a quality flag holds for everything beside and below it. That one rule, with a few
envelopes that add nothing to a field's name, covers nested JSON, Telegraf, Kepware and OPC UA PubSub.
"""

import re
from typing import Any, NamedTuple

from lpvstream_services.payloads.decoding import NameBudget, Text, check_shape, too_many
from lpvstream_services.payloads.line_protocol import parse_lines
from lpvstream_services.payloads.quality import Flag, is_good, is_ua_failure
from lpvstream_services.payloads.values import TIME_KEYS, to_number

MAX_VALUES = 200_000

Tags = tuple[tuple[str, str], ...]

_NAME_KEYS = ("id", "tagname", "tag", "name", "nodeid")
# Keys, in lower case, that may say whose values a map holds. Under the bare words, a number is a measurement.
_SENDER = "sensor|device|dev|probe|node|slave|asset|machine|channel"
_ID_KEY = re.compile(
    f"(({_SENDER}|unit|tag)[-_]?)?(id|name)|addr|address|serial|mac|deveui|({_SENDER})(?P<bare>)"
)
_KEPWARE_KEYS = frozenset({"id", "v", "q", "t"})
_UA_VARIANT_KEYS = frozenset({"Type", "Body", "Dimensions"})
_UA_VALUE_KEYS = frozenset(
    {"uatype", "dimensions", "status", "statuscode", "sourcepicoseconds", "serverpicoseconds"}
    | {"sourcetimestamp", "servertimestamp"}
)
_FLAG_KEYS = frozenset(
    {"q", "qc", "qx", "quality", "qualitycode", "quality_code", "status", "statuscode", "status_code"}
)
_UA_WRITER_KEYS = ("PublisherId", "DataSetWriterId", "DataSetWriterName")
_UA_STATUS_TYPE = 19
_UA_NULL_TIME = "0001-01-01T00:00:00Z"


class Reading(NamedTuple):
    """`names` are the spellings of the field, the usual one first. `sent` is the envelope's timestamp.

    `ids` are like tags, but may also count the messages. Only their course over time tells which.
    """

    names: tuple[str, ...]
    value: object
    tags: Tags
    flags: tuple[Flag, ...]
    stamp: object
    sent: object
    ids: Tags = ()
    historical: bool = False

    def flaws(self, good_codes: tuple[object, ...] | None = None) -> list[object]:
        """The codes of the quality flags that are not good."""
        return [flag.code for flag in self.flags if not is_good(flag, good_codes)]


class _Scope(NamedTuple):
    tags: Tags = ()
    flags: tuple[Flag, ...] = ()
    stamp: object = None
    sent: object = None
    ids: Tags = ()
    length: int = 0  # of the tags, flags and ids as text

    def at(self, stamp: object) -> "_Scope":
        if stamp is None or stamp == _UA_NULL_TIME:
            return self
        return _Scope(self.tags, self.flags, stamp, self.stamp, self.ids, self.length)

    def flagged(self, key: str, code: object) -> "_Scope":
        if code is None:
            return self
        return self._replace(flags=(*self.flags, Flag(key, code)), length=self.length + len(str(code)))

    def tagged(self, tags: dict[Any, Any], kind: str = "tags") -> "_Scope":
        pairs = tuple((str(key), str(tag)) for key, tag in tags.items())
        length = self.length + sum(1 + len(key) + len(tag) for key, tag in pairs)
        return self._replace(**{kind: getattr(self, kind) + pairs}, length=length) if pairs else self


def find_readings(
    document: Any, time_field: str | None = None, quality_field: str | None = None
) -> list[Reading]:
    """The readings in a decoded payload. None finds a field by its usual names, and "" ignores it."""
    if isinstance(document, Text):
        if not document:  # clears a retained value
            return []
        document = str(document) if to_number(document) is not None else parse_lines(document)
    check_shape(document)
    finder = _Finder(time_field, quality_field)
    finder.visit(document, "", _Scope())
    return finder.found


def _names_sender(key: str, value: object) -> bool:
    match = type(value) in (str, int) and _ID_KEY.fullmatch(key)
    return bool(match and (type(value) is str or match["bare"] is None))


def _status_in_place_of_value(node: dict[Any, Any]) -> object:
    """OPC UA sends a StatusCode in place of a Variant that is bad (Part 14, 5.3.2). Otherwise None."""
    if node.get("Type", node.get("UaType")) == _UA_STATUS_TYPE:
        return node.get("Body", node.get("Value"))
    return node if node and node.keys() <= {"Code", "Symbol"} else None


def _look_up(node: Any, field: str) -> Any:
    """The value under a key or a dotted path, or None."""
    if field in node:
        return node[field]
    for key in field.split("."):
        node = node.get(key) if isinstance(node, dict) else None
    return node


def _is_kepware_item(node: dict[Any, Any]) -> bool:
    """The letters alone do not settle it: v, q and t may be voltage, flow and temperature."""
    if not ("v" in node or "q" in node) or not node.keys() <= _KEPWARE_KEYS:
        return False
    stamp = node.get("t")
    dated = isinstance(stamp, str) or (isinstance(stamp, int | float) and stamp > 1e9)
    return dated or isinstance(node.get("q"), bool) or node.keys() == {"id", "v"}


class _Finder:
    def __init__(self, time_field: str | None, quality_field: str | None) -> None:
        self._time_field, self._quality_field = time_field, quality_field
        self._budget = NameBudget()
        self.found: list[Reading] = []

    def _join(self, path: str, key: object) -> str:
        self._budget.spend(len(path))
        return f"{path}.{key}" if path else str(key)

    def visit(self, node: Any, path: str, scope: _Scope, listed: bool = False) -> None:
        if isinstance(node, dict):
            self._visit_map(node, path, scope, listed)
        elif isinstance(node, list):
            self._visit_list(node, path, scope)
        else:
            self._add((path,), node, scope)

    def _add(self, names: tuple[str, ...], value: object, scope: _Scope) -> None:
        if len(self.found) == MAX_VALUES:
            raise too_many(MAX_VALUES, "values")
        tags, flags, stamp, sent, ids, length = scope
        for time in stamp, sent:
            length += len(time) if isinstance(time, str | dict) else 0
        self._budget.spend(length)
        self.found.append(Reading(names, value, tags, flags, stamp, sent, ids))

    def _visit_list(self, items: list[Any], path: str, scope: _Scope) -> None:
        if isinstance(scope.stamp, list):  # a map of columns
            if len(items) != len(scope.stamp):
                self._add((path,), None, scope)
                return
            for stamp, item in zip(scope.stamp, items, strict=True):
                self._add(
                    (path,), item, _Scope(scope.tags, scope.flags, stamp, None, scope.ids, scope.length)
                )
            return
        for index, item in enumerate(items):
            if isinstance(item, dict) and (not path or self._stands_alone(item)):
                self._visit_map(item, path, scope, listed=True)
            else:
                self.visit(item, self._join(path, index), scope)

    def _stands_alone(self, item: dict[Any, Any]) -> bool:
        """Whether an item of a list is told from the others by its name or time, and not by its place."""
        if "Payload" in item or _is_kepware_item(item):
            return True
        if self._time_field and _look_up(item, self._time_field) is not None:
            return True
        return any(str(key).lower() in TIME_KEYS or str(key).lower() in _NAME_KEYS for key in item)

    def _visit_map(self, node: dict[Any, Any], path: str, scope: _Scope, listed: bool) -> None:
        self._budget.spend(scope.length)
        status = _status_in_place_of_value(node)
        if status is not None and not is_good(Flag("status", status)):
            self._add((path,), None, scope.flagged("status", status))
            if status is not node:
                return
        if "Body" in node and "Type" in node and node.keys() <= _UA_VARIANT_KEYS:
            self.visit(node["Body"], path, scope)
            return
        if _is_kepware_item(node):
            self._visit_kepware_item(node, path, scope, listed)
            return
        keys = {key.lower(): key for key in node if isinstance(key, str)}
        if "value" not in keys and keys and keys.keys() <= _UA_VALUE_KEYS and keys.keys() != {"status"}:
            node, keys = node | {"Value": None}, keys | {"value": "Value"}  # OPC UA leaves out a null value
        scope = self._enter(node, keys, scope)
        if self._visit_envelope(node, scope):
            return
        name_key = next(
            (keys[key] for key in _NAME_KEYS if type(node.get(keys.get(key, key))) in (str, int)), None
        )
        ids = {key: node[key] for lower, key in keys.items() if _names_sender(lower, node[key])}
        scope = scope.tagged(ids, "ids")
        hidden = {keys.get(key) for key in TIME_KEYS} | {self._time_field, self._quality_field}
        if "value" in keys:
            hidden |= {keys.get(key) for key in ("value", "q", "quality", *_UA_VALUE_KEYS)} | {name_key}
            path = self._visit_value(node, keys["value"], name_key and node[name_key], path, scope, listed)
        elif listed and name_key is not None and isinstance(node[name_key], str):
            scope = scope.tagged({name_key: node[name_key]})
        for key, child in node.items():
            if key not in hidden:
                self.visit(child, self._join(path, key), scope)

    def _visit_kepware_item(self, item: dict[Any, Any], path: str, scope: _Scope, listed: bool) -> None:
        if self._time_field in (None, "t"):
            scope = scope.at(item.get("t"))
        if self._quality_field in (None, "q") and "q" in item:
            scope = scope.flagged("q", False if item["q"] is None else item["q"])
        self._visit_value({"v": None} | item, "v", item.get("id"), path, scope, listed)

    def _visit_value(
        self, node: dict[Any, Any], key: str, name: object, path: str, scope: _Scope, listed: bool
    ) -> str:
        """A record such as {"name": ..., "value": ..., "quality": ...}. Returns its field name."""
        field = str(name) if name is not None and (listed or not path) else path
        first = len(self.found)
        self.visit(node[key], field, scope)
        if name is None or not listed:
            aliases = (path, self._join(path, key))
            self._budget.spend(sum(map(len, aliases)) * (len(self.found) - first))
            self.found[first:] = [
                reading._replace(names=reading.names + aliases) if reading.names[0] == field else reading
                for reading in self.found[first:]
            ]
        return field

    def _enter(self, node: dict[Any, Any], keys: dict[str, str], scope: _Scope) -> _Scope:
        """`scope` with this map's own timestamp and quality."""
        if self._time_field is None:
            stamps = (node[keys[key]] for key in TIME_KEYS if key in keys)
            scope = scope.at(next((stamp for stamp in stamps if stamp not in (None, _UA_NULL_TIME)), None))
        elif self._time_field:
            scope = scope.at(_look_up(node, self._time_field))
        if self._quality_field is not None:
            code = _look_up(node, self._quality_field) if self._quality_field else None
            return scope.flagged(self._quality_field, code)
        # Beside other channels, a numeric "quality" or "q" is a measurement.
        if "value" in keys or "val" in keys or "Payload" in node:
            for key in sorted(keys.keys() & _FLAG_KEYS):
                scope = scope.flagged(key, node[keys[key]])
        elif "quality" in keys and isinstance(node[keys["quality"]], str | bool):
            scope = scope.flagged("quality", node[keys["quality"]])
        return scope

    def _visit_envelope(self, node: dict[Any, Any], scope: _Scope) -> bool:
        """Open a Telegraf or OPC UA envelope. False if `node` is neither."""
        if isinstance(node.get("fields"), dict) and "name" in node:
            tags = node["tags"] if isinstance(node.get("tags"), dict) else {}
            self._visit_fields(node["fields"], scope.tagged({"measurement": node["name"]} | tags))
            return True
        opc_ua = "Messages" in node or isinstance(node.get("Payload"), dict)
        if not opc_ua:
            return str(node.get("MessageType")).startswith("ua-")  # metadata, status or keep-alive
        scope = scope.tagged({key: node[key] for key in _UA_WRITER_KEYS if key in node})
        if "Messages" in node:
            self.visit(node["Messages"], "", scope)
        else:
            self._visit_fields(node["Payload"], scope, opc_ua=True)
        return True

    def _visit_fields(self, fields: dict[Any, Any], scope: _Scope, opc_ua: bool = False) -> None:
        """A map whose every key names a field, whatever it is called."""
        if self._time_field:
            scope = scope.at(_look_up(fields, self._time_field))
        if self._quality_field is None:
            flag = fields.get("Quality", fields.get("quality"))
            flag = flag if isinstance(flag, str | bool) else None
        else:
            flag = _look_up(fields, self._quality_field)
        scope = scope.flagged(self._quality_field or "quality", flag)
        for key, child in fields.items():
            if opc_ua and is_ua_failure(child):
                self._add((str(key),), None, scope.flagged("status", child))
                continue
            only_status = isinstance(child, dict) and child.keys() == {"Status"}
            self.visit(None if only_status else child, str(key), scope)
