"""Confluent's wire format: how a record names its schema.

A frame is the byte 0 and a 4-byte id, or the byte 1 and a 16-byte GUID. For Protobuf, the place
of the message in its file follows. The frame is the header `__value_schema_id` if the record has
one, and otherwise the start of its value.
"""

from uuid import UUID

from adalloc.formats.codecs.base import SCHEMA_HEADER, Headers

SchemaId = int | UUID

_FRAME_BYTES = {b"\x00": 5, b"\x01": 17}  # by the first, with which no JSON text starts
_MAX_MESSAGE_DEPTH = 100


def split_frame(record: bytes, headers: Headers) -> tuple[bytes, bytes] | None:
    """The part of the frame that names the schema, and all that follows. None if there is none."""
    for name, value in reversed(headers):  # the last of a name counts, as in Kafka's own client
        if name == SCHEMA_HEADER and value is not None:
            size = _FRAME_BYTES.get(value[:1])
            if size is None or len(value) < size:
                raise ValueError(f"the header {SCHEMA_HEADER} is not a schema's id or GUID")
            return value[:size], value[size:] + record
    size = _FRAME_BYTES.get(record[:1])
    if size is None:
        return None
    if len(record) < size:
        raise ValueError("the record ends within the id of its schema")
    return record[:size], record[size:]


def schema_id(frame: bytes) -> SchemaId:
    return UUID(bytes=frame[1:]) if frame[0] else int.from_bytes(frame[1:])


def split_message_indexes(body: bytes) -> tuple[tuple[int, ...], bytes]:
    """Which message of a Protobuf file this is, outermost first, and the message itself."""
    if body[:1] == b"\x00":  # the usual case has this short form
        return (0,), body[1:]
    count, at = read_long(body, 0)
    if not 0 < count <= _MAX_MESSAGE_DEPTH:
        raise ValueError("the frame does not say which message this is")
    indexes = []
    for _ in range(count):
        index, at = read_long(body, at)
        indexes.append(index)
    return tuple(indexes), body[at:]


def read_long(data: bytes, at: int) -> tuple[int, int]:
    """A zigzag varint, and where it ends."""
    number = 0
    for place, byte in enumerate(data[at : at + 10]):
        number |= (byte & 0x7F) << (7 * place)
        if byte < 0x80:
            return (number >> 1) ^ -(number & 1), at + place + 1
    raise ValueError("a number is cut short")
