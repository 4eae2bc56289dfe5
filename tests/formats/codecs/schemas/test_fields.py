"""Users' own field names."""

import json
import logging

import pytest

from adalloc.errors import InputError
from adalloc.formats.codecs.schemas.codec import WARN_AFTER
from adalloc.formats.codecs.schemas.fields import FieldMap
from adalloc.model.event import Event
from tests.support.registry import SERIALIZERS, compile_proto, decode

RULES = """id=request_id, ts=header.millis, user=user.ifa, floor=floor_micros/1000000,
    bids=offers[campaign:cpm]/1000, attrs.country=user.country, attrs=tags[key:value]"""
PROTO = """syntax = "proto3"; package shop; message View {
    message Header { int64 millis = 1; } message User { string ifa = 1; string country = 2; }
    message Offer { int32 campaign = 1; double cpm = 2; }
    message Tag { string key = 1; string value = 2; }
    string request_id = 1; Header header = 2; User user = 3; int64 floor_micros = 4;
    repeated Offer offers = 5; repeated Tag tags = 6; string id = 7; }"""
VIEW = {
    "request_id": "r1",
    "id": "something else",
    "header": {"millis": 1772612100120},
    "user": {"ifa": "u7", "country": "FR"},
    "floor_micros": 1500,
    "offers": [{"campaign": 11, "cpm": 2.5}, {"campaign": 12, "cpm": 0.0}],
    "tags": [{"key": "page", "value": "home"}],
}


def avro_type(value, name):
    if isinstance(value, dict):
        fields = [{"name": key, "type": avro_type(each, key)} for key, each in value.items()]
        return {"type": "record", "name": name, "fields": fields}
    if isinstance(value, list):
        return {"type": "array", "items": avro_type(value[0], name)}
    return {str: "string", int: "long", float: "double"}[type(value)]


@pytest.mark.parametrize("kind", SERIALIZERS)
def test_a_users_own_schema_is_mapped(registry, tmp_path, kind):
    if kind == "protobuf":
        message = compile_proto(tmp_path, "view", PROTO).View
        record = registry.writer(kind, message)(message(**VIEW))
    else:
        schema = avro_type(VIEW, "View") if kind == "avro" else {"title": "View"}
        record = registry.writer(kind, json.dumps(schema))(VIEW)
    codec = registry.codec(schema_fields=RULES)
    arrivals, invalid = decode(codec, record, b'{"id":"plain"}')
    assert not invalid and codec.warning() is None
    bids, attrs = {"11": 0.0025, "12": 0}, {"page": "home", "country": "FR"}
    assert list(arrivals.events) == [
        Event("r1", 1772612100120, bids, attrs, 0.0015, "u7"),
        Event("plain"),
    ]


def test_an_empty_protobuf_list_of_mapped_bids_means_no_candidates(registry, tmp_path):
    message = compile_proto(tmp_path, "view", PROTO).View
    record = registry.writer("protobuf", message)(message(request_id="r"))
    assert decode(registry.codec(schema_fields=RULES), record)[0].events[0].bids == {}


def test_a_mapped_field_with_no_value_does_not_fall_back_on_its_namesake():
    assert FieldMap("user=device.ifa").apply({"id": "e", "user": "other"}) == {"id": "e"}


def test_a_rule_leaves_the_neighbours_of_its_field_to_be_attributes(registry):
    record = registry.writer("json", '{"title": "View"}')({"id": "e", "device": VIEW["user"]})
    [event] = decode(registry.codec(schema_fields="user=device.ifa"), record)[0].events
    assert (event.user, event.attrs["device.country"]) == ("u7", "FR")


def test_a_rule_that_never_finds_a_value_is_warned_of_once(registry, writer, caplog):
    codec = registry.codec(schema_fields="user=usr,attrs.who=user")
    with caplog.at_level(logging.WARNING):
        decode(codec, *[writer()({"id": "e", "user": "u"})] * (2 * WARN_AFTER))
    assert caplog.messages == ["none of 1,000 records has a value for user=usr: is it misspelt?"]


@pytest.mark.parametrize(
    ("offers", "cause"),
    [
        ({"a": 1}, "not a list"),
        ([{"cpm": 1}], "an item has no campaign"),
        ([{"campaign": "a"}], "an item has no cpm"),
        ([{"campaign": "a", "cpm": True}], "'True' is not an amount"),
        ([{"campaign": "a", "cpm": 1}] * 2, "two items have the name 'a'"),
    ],
)
def test_a_value_that_does_not_fit_its_rule_is_invalid(offers, cause):
    with pytest.raises(ValueError, match=rf"bids=offers.*{cause}"):
        FieldMap(RULES).apply({"offers": offers})


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ("request_id", "write it like"),
        ("request_id=id", "left side must be one of id, ts"),
        ("user.id=a", "left side"),
        ("id=a,id=b", "same field"),
        ("user=a[b:c]", "only bids and attrs"),
        ("ts=a/1000", "only bids and floor"),
        ("floor=a/0", "write it like"),
    ],
)
def test_a_wrong_rule_is_refused(rules, cause):
    with pytest.raises(InputError, match=cause):
        FieldMap(rules)
