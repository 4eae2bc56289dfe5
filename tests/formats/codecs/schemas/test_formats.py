"""What confluent-kafka's serializers write is read as the same event would be from JSON."""

import json
import math
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from hypothesis import given, settings
from hypothesis import strategies as st

from adalloc.formats.codecs import make_codec
from adalloc.model.event import Event
from tests.support.commands import adalloc
from tests.support.registry import FORMS, RECORD_TIME, SERIALIZERS, compile_proto, decode, shipped

EVENTS = [
    {
        "id": "é1",
        "ts": "2026-03-04T08:15:00.120Z",
        "bids": {"shoes": 0.0021, "free": 0.0},
        "floor": 0.001,
        "user": "u7",
        "prediction": "shoes",
        "ctr": {"shoes": 0.012},
    },
    {"id": "e2", "attrs": {"geo": "US", "age": 31, "app": False, "tags": ["a", "b"], "x": 0.5}},
    {"id": "e3", "ts": "2026-03-04T08:15:01Z", "bids": {}, "floor": 0.0},
    {"id": "e4", "ts": "2026-03-04T08:15:01Z", "slots": 2},
]


def record(name, **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", SERIALIZERS)
def test_a_shipped_schema_carries_every_field(registry, writer, kind, form):
    records = list(map(writer(kind, form), EVENTS))
    assert (records[0][0][:1] == b"\0") == (form == "prefix")
    codec = registry.codec()
    arrivals, invalid = decode(codec, *records)
    expected, _ = decode(make_codec(), *(json.dumps(each).encode() for each in EVENTS))
    assert not invalid
    assert list(arrivals.events) == list(expected.events)
    assert arrivals.time.tolist() == [1772612100120, RECORD_TIME, *[1772612101000] * 3]
    assert arrivals.ids[-2:] == ["e4:1", "e4:2"]
    as_json, _ = decode(make_codec(), *(codec.as_json(*each) for each in records))
    assert list(as_json.events) == list(expected.events)


def test_the_shipped_schemas_are_printed_and_have_the_fields_of_an_event(event_pb2):
    # Only replay reads an outcome, and terms come from a bid request.
    fields = [name for name in Event.__struct_fields__ if name not in ("outcome", "terms")]
    assert [each["name"] for each in adalloc("schema", "avro").json["fields"]] == fields
    assert list(adalloc("schema", "json").json["properties"]) == fields
    assert set(event_pb2.Event.DESCRIPTOR.fields_by_name) == {*fields, "no_bids"}
    assert adalloc("schema", "protobuf").out == shipped("event.proto")


def test_one_batch_may_mix_formats_with_plain_json_and_bad_records(registry, writer):
    guid, headers = writer("avro", "header")({"id": "d"})
    records = [
        writer("avro")({"id": "a"}),
        None,
        b'{"id":"b"}',
        writer("protobuf", "header")({"id": "c"}),
        b"\0\0\0",
        dict(headers)["__value_schema_id"] + guid,  # a GUID may be a prefix too
        (b"x", [("__value_schema_id", b"7")]),
        writer("avro")({"id": "e", "floor": -1.0}),
    ]
    arrivals, invalid = decode(registry.codec(), *records)
    assert (arrivals.ids, arrivals.record.tolist()) == (list("abcd"), [0, 2, 3, 5])
    causes = {1: "tombstone", 4: "ends within the id", 6: "__value_schema_id", 7: "floor"}
    assert [index for index, _ in invalid] == list(causes)
    assert all(causes[index] in reason for index, reason in invalid)


@pytest.mark.parametrize("form", FORMS)
def test_without_a_registry_the_dead_letter_says_which_setting_is_missing(writer, form):
    _, [(_, reason)] = decode(make_codec(), writer("avro", form)(EVENTS[0]))
    assert "ADALLOC_SCHEMA_REGISTRY_URL" in reason


@pytest.mark.parametrize("kind", ["avro", "protobuf"])
def test_an_infinite_floor_does_not_become_no_floor(registry, writer, kind):
    floor = math.inf
    arrivals, [(_, reason)] = decode(registry.codec(), writer(kind)({"id": "e", "floor": floor}))
    assert not arrivals and "floor" in reason


def test_avro_logical_types_and_references(registry):
    price = {"type": "bytes", "logicalType": "decimal", "precision": 12, "scale": 6}
    registry.register("geo", schema=json.dumps(record("shop.Geo", country="string")))
    view = record(
        "shop.View",
        id={"type": "string", "logicalType": "uuid"},
        ts={"type": "long", "logicalType": "timestamp-micros"},
        floor=price,
        attrs="shop.Geo",
    )
    geo = SchemaReference("shop.Geo", "geo", 1)
    write = registry.writer("avro", Schema(json.dumps(view), "AVRO", [geo]))
    name, when = "89791762-2336-4186-9674-299b90a802e2", datetime(2026, 3, 4, tzinfo=UTC)
    value, _ = write(
        {"id": name, "ts": when, "floor": Decimal("0.0015"), "attrs": {"country": "FR"}}
    )
    # A topic with several kinds of record has a union of references as its schema.
    references = [{"name": "shop.View", "subject": "impressions-value", "version": 1}]
    union = registry.register("all", schema='["null", "shop.View"]', references=references)
    arrivals, invalid = decode(registry.codec(), value, union + b"\2" + value[5:])
    assert not invalid
    assert list(arrivals.events) == [Event(name, when, attrs={"country": "FR"}, floor=0.0015)] * 2


@pytest.mark.parametrize(
    ("rules", "price"), [(None, 2.0), ("bids=bids/1000", 0.002), ("bids=offers[to:price]", 2.0)]
)
def test_a_null_among_avro_bids_is_a_campaign_that_did_not_bid(registry, rules, price):
    table = {"type": "map", "values": ["null", "double"]}
    offers = {"type": "array", "items": record("Offer", to="string", price=["null", "double"])}
    write = registry.writer(
        "avro", json.dumps(record("View", id="string", bids=table, ctr=table, offers=offers))
    )

    def view(**bids):
        offers = [{"to": name, "price": each} for name, each in bids.items()]
        return write({"id": "e", "bids": bids, "ctr": {"a": None}, "offers": offers})

    written = view(a=None, b=2.0, c=math.nan), view(a=None)
    arrivals, invalid = decode(registry.codec(schema_fields=rules), *written)
    assert not invalid
    assert [(each.bids, each.ctr) for each in arrivals.events] == [({"b": price}, {}), ({}, {})]


def test_avro_that_would_exhaust_the_stack_or_memory_is_invalid(registry):
    linked = record("Link", id="string", next=["null", "Link"])
    frame = registry.register("linked", schema=json.dumps(linked))
    nulls = record("Nulls", id="string", pad={"type": "array", "items": "null"})
    endless = (
        registry.register("nulls", schema=json.dumps(nulls)) + b"\2a\xfe" + b"\xff" * 7 + b"\1"
    )
    records = [frame + b"\2a\0", frame + b"\2a\2" * 150_000 + b"\2a\0", endless]
    arrivals, invalid = decode(registry.codec(), *records)
    assert arrivals.ids == ["a"]
    assert "recursion" in invalid[0].reason and "take no bytes" in invalid[1].reason


def test_avro_with_bytes_missing_or_left_over_is_invalid(registry, writer):
    value, _ = writer()(EVENTS[0])
    _, (short, long) = decode(registry.codec(), value[:-3], value + b"\0")
    assert short.reason == "schema 1: the record does not fit it: it is cut short"
    assert "1 bytes are left over" in long.reason


def test_protobuf_nested_messages_imports_and_values_that_are_not_sent(
    registry, tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(tmp_path)
    slot = 'syntax = "proto3"; enum Kind { PHONE = 0; TV = 1; }'
    compile_proto(tmp_path, "slot", slot + "message Slot { Kind kind = 1; int32 at = 2; }")
    text = """syntax = "proto3"; import "slot.proto"; import "google/protobuf/wrappers.proto";
        message Other {} message Outer { message First {} message Shown {
          int64 id = 1; int64 ts = 2; uint64 user_id = 3; Slot attrs = 4;
          google.protobuf.DoubleValue floor = 5; } }"""
    shown = compile_proto(tmp_path, "shown", text).Outer.Shown
    full = shown(id=2**60, ts=1772612100120, user_id=7, attrs={"kind": 1}, floor={"value": 0.5})
    for form in FORMS:
        write = registry.writer("protobuf", shown, form)
        arrivals, invalid = decode(registry.codec(), write(full), write(shown(id=1, attrs={})))
        assert not invalid
        assert list(arrivals.events) == [
            Event(str(2**60), 1772612100120, attrs={"kind": "TV", "at": 0}, floor=0.5, user="7"),
            Event("1", attrs={"kind": "PHONE", "at": 0}),
        ]


def test_openrtb_may_come_in_any_format(registry, tmp_path):
    text = """syntax = "proto2"; package rtb; message Request {
        enum Type { MOBILE = 1; DESKTOP = 2; }
        message Imp { required string id = 1; optional double bidfloor = 2; }
        message Device { optional Type devicetype = 1; }
        required string id = 1; repeated Imp imp = 2; optional Device device = 3; }"""
    message = compile_proto(tmp_path, "rtb", text).Request
    imps = {"type": "array", "items": record("Imp", id="string", bidfloor="double")}
    avro = record("Request", id="string", imp=imps, device=record("Device", devicetype="int"))
    request = {"id": "r", "imp": [{"id": n, "bidfloor": 2.0} for n in "12"]}
    request["device"] = {"devicetype": 2}
    records = [
        registry.writer("protobuf", message)(message(**request)),
        registry.writer("avro", json.dumps(avro))(request),
        registry.writer("json", '{"title": "Request"}')(request),
    ]
    arrivals, invalid = decode(registry.codec(input_format="openrtb"), *records)
    expected, _ = decode(make_codec("openrtb"), json.dumps(request).encode())
    assert not invalid and len(expected) == 2
    assert list(arrivals.events) == list(expected.events) * 3


@pytest.mark.parametrize("kind", SERIALIZERS)
def test_a_damaged_record_is_an_event_or_invalid_and_spares_its_neighbours(registry, writer, kind):
    codec, good = registry.codec(), [writer(kind)(each)[0] for each in EVENTS[:2]]

    @settings(max_examples=150)
    @given(st.sampled_from(good), st.integers(5, 90), st.integers(0, 4), st.binary(max_size=10))
    def check(value, at, cut, patch):
        arrivals, invalid = decode(codec, value[:at] + patch + value[at + cut :], good[0])
        assert len(arrivals) + len(invalid) == 2 and arrivals.ids[-1] == "é1"

    check()
