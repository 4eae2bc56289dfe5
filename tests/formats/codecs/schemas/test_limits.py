"""Small records that their schema would make very large."""

import json
from io import BytesIO

import fastavro
import pytest

from tests.support.registry import compile_proto, decode

TOO_MANY_NAMES = "with its schema's names, the record has over 1,048,576 bytes"
NAME = "n" * 1000


def record(name, **fields):
    listed = [{"name": each, "type": kind} for each, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def array(items):
    return {"type": "array", "items": items}


def long(number):
    written = BytesIO()
    fastavro.schemaless_writer(written, "long", number)
    return written.getvalue()


def doubling(depth):
    """It has 2 ** depth nulls, and takes no bytes."""
    schema = record("Level0", a="null")
    for level in range(1, depth + 1):
        schema = record(f"Level{level}", a=schema, b=f"Level{level - 1}")
    return schema


def reasons(registry, kind, *bodies):
    """Of Avro records that have an id and one more field, of this type."""
    frame = registry.register("events", schema=json.dumps(record("Event", id="string", x=kind)))
    _, invalid = decode(registry.codec(), *(frame + b"\2a" + each for each in bodies))
    return {index: reason.removeprefix("schema 1: ") for index, reason in invalid}


@pytest.mark.parametrize(
    "item",
    [
        record("Item", **{NAME: "boolean"}),
        record("Item", a="boolean", **{f"null{at}": "null" for at in range(200)}),
        {"type": "enum", "name": "Item", "symbols": [NAME]},
    ],
    ids=["long name", "nulls", "enum"],
)
def test_avro_items_that_repeat_their_schemas_names(registry, item):
    many, few = (long(count) + bytes(count + 1) for count in (400_000, 100))
    assert reasons(registry, array(item), many, few) == {0: TOO_MANY_NAMES}


@pytest.mark.parametrize(
    ("kind", "body"),
    [(doubling(60), b""), (array(record("Empty")), long(1 << 60) + b"\0")],
    ids=["doubling", "empty items"],
)
def test_avro_records_that_take_no_bytes(registry, kind, body):
    assert reasons(registry, kind, body) == {0: TOO_MANY_NAMES}


@pytest.mark.parametrize("is_fixed", [False, True])
def test_a_long_avro_decimal(registry, is_fixed):
    kind = {"type": "fixed", "name": "Price", "size": 400_000} if is_fixed else {"type": "bytes"}
    kind |= {"logicalType": "decimal", "precision": 38, "scale": 6}
    body = (b"" if is_fixed else long(400_000)) + b"\x7f" * 400_000
    assert reasons(registry, kind, body) == {0: "a decimal has 400,000 bytes; the limit is 64"}


def test_a_record_that_outgrows_the_limit_as_json(registry):
    found = reasons(registry, array("boolean"), long(100_000) + bytes(100_001))
    assert found == {0: "as JSON the record has 600,016 bytes; the limit is 524,288"}


def test_protobuf_items_that_repeat_their_schemas_names(registry, tmp_path):
    wide = "".join(f"optional int64 field{at} = {at};" for at in range(1, 1001))
    text = f"""syntax = "proto3"; package listing; enum Kind {{ {NAME} = 0; }}
        message Listing {{ string id = 1; repeated Item items = 2; repeated Kind kinds = 3; }}
        message Item {{ int32 {NAME} = 1; }} message Wide {{ {wide} }}
        message Widely {{ string id = 1; repeated Wide items = 2; }}"""
    module = compile_proto(tmp_path, "listing", text)
    messages = [
        module.Listing(id="items", items=[{}] * 100_000),
        module.Listing(id="kinds", kinds=[0] * 100_000),
        module.Widely(id="wide", items=[{}] * 20_000),
        module.Listing(id="few", items=[{}] * 100, kinds=[0] * 100),
    ]
    written = [registry.writer("protobuf", type(each))(each) for each in messages]
    arrivals, invalid = decode(registry.codec(), *written)
    assert arrivals.ids == ["few"]
    assert [reason.partition(": ")[2] for _, reason in invalid] == [
        TOO_MANY_NAMES,
        TOO_MANY_NAMES,
        "the record has 40,006 bytes; with a nested message of 1,000 fields, the limit is 33,554",
    ]
