"""The Protocol Buffers messages, with only the fields that we use."""

import functools
import zlib
from typing import Any

from lpvstream_services.payloads.decoding import MAX_PAYLOAD_BYTES, PayloadError, check_size, too_many

INTEGER_BITS = {1: 8, 2: 16, 3: 32, 4: 64}  # of the signed data types
_BOOLEAN = 11
_COMPRESSED = b"SPBV1.0_COMPRESSED"
# Every item of a repeated field starts with one of these: field 1 or 2, as a whole tag or the start of one.
_ITEM_STARTS = b"\x0a\x12\x8a\x92"
_MAX_ITEMS = 800_000

# Message: {field: (number, type)}. A type in a list repeats. Text is read as bytes, since it may be no UTF-8.
_SCHEMA: dict[str, dict[str, tuple[int, Any]]] = {
    "Payload": {
        "timestamp": (1, "uint64"),
        "metrics": (2, ["Metric"]),
        "seq": (3, "uint64"),
        "uuid": (4, "bytes"),
        "body": (5, "bytes"),
    },
    "Metric": {
        "name": (1, "bytes"),
        "alias": (2, "uint64"),
        "timestamp": (3, "uint64"),
        "datatype": (4, "uint32"),
        "is_historical": (5, "bool"),
        "is_null": (7, "bool"),
        "properties": (9, "Properties"),
        "int_value": (10, "uint32"),
        "long_value": (11, "uint64"),
        "float_value": (12, "float"),
        "double_value": (13, "double"),
        "boolean_value": (14, "bool"),
        "string_value": (15, "bytes"),
        "template_value": (18, "Template"),
    },
    "Template": {"metrics": (2, ["Metric"]), "is_definition": (5, "bool")},
    "Properties": {"keys": (1, ["bytes"]), "values": (2, ["Property"])},
    "Property": {"int_value": (3, "uint32"), "long_value": (4, "uint64"), "string_value": (8, "bytes")},
}


@functools.cache
def _payload_class() -> Any:
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    kinds = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", syntax="proto2")
    for message, fields in _SCHEMA.items():
        described = file.message_type.add(name=message)
        for name, (number, kind) in fields.items():
            label = kinds.LABEL_REPEATED if isinstance(kind, list) else kinds.LABEL_OPTIONAL
            kind = kind[0] if isinstance(kind, list) else kind
            field = described.field.add(name=name, number=number, label=label)
            if kind in _SCHEMA:
                field.type, field.type_name = kinds.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(kinds, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


def parse(payload: bytes) -> Any:
    from google.protobuf.message import DecodeError

    try:
        message = _parse_within_limits(payload)
        if message.uuid == _COMPRESSED:
            body = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(message.body, MAX_PAYLOAD_BYTES + 1)
            message = _parse_within_limits(body)
    except (DecodeError, zlib.error):
        raise PayloadError(
            "the payload is not valid Sparkplug B: it is cut short, or no Protocol Buffers"
        ) from None
    return message


def _parse_within_limits(payload: bytes) -> Any:
    """An empty metric is two bytes long, and takes a hundred once it is parsed."""
    check_size(payload)
    if len(payload) > _MAX_ITEMS and sum(map(payload.count, _ITEM_STARTS)) > _MAX_ITEMS:
        raise too_many(_MAX_ITEMS, "metrics, names and properties")
    return _payload_class().FromString(payload)


def rebirth_request(now: float) -> bytes:
    message = _payload_class()(timestamp=max(round(1000 * now), 0))
    message.metrics.add(
        name=b"Node Control/Rebirth", timestamp=message.timestamp, datatype=_BOOLEAN, boolean_value=True
    )
    return bytes(message.SerializeToString())
