"""Against a real registry. The other tests have a stand-in, which they can make misbehave."""

import json

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient

from adalloc.errors import UnavailableError
from adalloc.formats.codecs import make_codec
from adalloc.model.event import Event
from tests.support.apicurio import Apicurio
from tests.support.registry import SERIALIZERS, compile_proto, decode

EVENTS = [
    {"id": "é1", "ts": "2026-03-04T08:15:00.120Z", "bids": {"a": 0.002}, "user": "u7"},
    {"id": "e2", "attrs": {"geo": "US", "age": 31, "tags": ["a", "b"]}, "floor": 0.001},
    {"id": "e3", "bids": {}, "slots": 2},
]


@pytest.fixture(scope="module")
def registry(tmp_path_factory, tool):
    java, maven = tool("java", "default-jre-headless"), tool("mvn", "maven")
    with Apicurio(tmp_path_factory.mktemp("apicurio"), java, maven) as server:
        yield server


@pytest.fixture(autouse=True)
def _no_subjects(registry):
    """A subject holds schemas of one kind, and every writer uses the same one."""
    client = SchemaRegistryClient({"url": registry.url})
    for subject in client.get_subjects():
        client.delete_subject(subject)


@pytest.mark.parametrize("kind", SERIALIZERS)
def test_each_shipped_schema_is_registered_and_read_back(registry, writer, kind):
    arrivals, invalid = decode(registry.codec(), *map(writer(kind), EVENTS))
    expected, _ = decode(make_codec(), *(json.dumps(each).encode() for each in EVENTS))
    assert (invalid, list(arrivals.events)) == ([], list(expected.events))


def test_avro_references_are_followed(registry):
    geo = {"type": "record", "name": "Geo", "fields": [{"name": "country", "type": "string"}]}
    fields = [{"name": "id", "type": "string"}, {"name": "attrs", "type": "Geo"}]
    view = json.dumps({"type": "record", "name": "View", "fields": fields})
    client = SchemaRegistryClient({"url": registry.url})
    client.register_schema("geo", Schema(json.dumps(geo), "AVRO"))
    write = registry.writer("avro", Schema(view, "AVRO", [SchemaReference("Geo", "geo", 1)]))
    arrivals, invalid = decode(registry.codec(), write({"id": "a", "attrs": {"country": "FR"}}))
    assert (invalid, list(arrivals.events)) == ([], [Event("a", attrs={"country": "FR"})])


def test_protobuf_imports_are_followed(registry, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    start = 'syntax = "proto3"; package apicurio;'
    compile_proto(tmp_path, "place", start + "message Place { string country = 1; }")
    text = start + 'import "place.proto"; message Visit { string id = 1; Place attrs = 2; }'
    visit = compile_proto(tmp_path, "visit", text).Visit
    written = registry.writer("protobuf", visit)(visit(id="a", attrs={"country": "FR"}))
    arrivals, invalid = decode(registry.codec(), written)
    assert (invalid, list(arrivals.events)) == ([], [Event("a", attrs={"country": "FR"})])


def test_a_schema_that_it_lacks_is_a_dead_letter_and_a_wrong_url_an_outage(registry):
    unknown = b"\0" + (9999).to_bytes(4) + b"\2a"
    assert decode(registry.codec(), unknown)[1] == [
        (0, "schema 9999: the registry does not have it")
    ]
    for wrong in (registry.url.removesuffix("/apis/ccompat/v6"), f"{registry.url}/wrong"):
        with pytest.raises(UnavailableError, match="cannot use the schema registry"):
            decode(registry.codec(schema_registry_url=wrong), unknown)
