"""Sparkplug B payloads built and read by hand, so that the tests do not rest on the codec that they test."""

import struct

INT8, INT16, INT32, INT64, UINT8, UINT16, UINT32, UINT64, FLOAT, DOUBLE, BOOLEAN, STRING = range(1, 13)
TEMPLATE = 19
FIELDS = {INT64: 11, UINT64: 11, FLOAT: 12, DOUBLE: 13, BOOLEAN: 14, STRING: 15, TEMPLATE: 18}


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, value):
    if value is None:
        return b""
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    raw = value.encode() if isinstance(value, str) else value
    return varint(number << 3 | 2) + varint(len(raw)) + raw


def metric(name=None, value=None, datatype=None, *, alias=None, time=None, at=None, **flags):
    """`at` is the value's field. Flags: historical, null, and quality."""
    at = at or FIELDS.get(datatype or DOUBLE, 10)
    raw = field(1, name) + field(2, alias) + field(3, time) + field(4, datatype)
    raw += field(5, flags.get("historical")) + field(7, flags.get("null"))
    if "quality" in flags:
        raw += field(9, field(1, "Quality") + field(2, field(1, INT32) + field(3, flags["quality"])))
    if at in (12, 13) and value is not None:
        return raw + varint(at << 3 | (5 if at == 12 else 1)) + struct.pack("<f" if at == 12 else "<d", value)
    return raw + field(at, value)


def template(name, members, alias=None, definition=False, **flags):
    body = b"".join(field(2, each) for each in members) + field(4, None if definition else "Type")
    return metric(name, body + field(5, definition), TEMPLATE, alias=alias, **flags)


def payload(metrics=(), seq=None, time=None):
    return field(1, time) + b"".join(field(2, each) for each in metrics) + field(3, seq)


def compressed(body):
    return field(4, "SPBV1.0_COMPRESSED") + field(5, body)


def fields(raw):
    """Each field's number and value, in order."""
    place = 0

    def read_varint():
        nonlocal place
        number = shift = 0
        while True:
            byte, place = raw[place], place + 1
            number, shift = number | (byte & 127) << shift, shift + 7
            if byte < 128:
                return number

    while place < len(raw):
        number, kind = divmod(read_varint(), 8)
        if kind == 0:
            yield number, read_varint()
            continue
        size = {1: 8, 5: 4}.get(kind) or read_varint()
        chunk, place = raw[place : place + size], place + size
        yield number, chunk if kind == 2 else struct.unpack("<d" if kind == 1 else "<f", chunk)[0]


def metrics_of(raw):
    """Of a payload or a template, each as a dict by field number."""
    return [dict(fields(value)) for number, value in fields(raw) if number == 2]
