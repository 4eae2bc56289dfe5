from datetime import datetime

import pytest

from tests.support.registry import LoopbackRegistry, compile_proto, shipped


@pytest.fixture
def registry():
    with LoopbackRegistry() as server:
        yield server


@pytest.fixture(scope="session")
def event_pb2(tmp_path_factory):
    return compile_proto(tmp_path_factory.mktemp("proto"), "event", shipped("event.proto"))


@pytest.fixture
def writer(registry, event_pb2):
    """Writes events, given as they are in JSON, with a shipped schema."""

    def make(kind="avro", form="prefix"):
        if kind == "json":
            return registry.writer(kind, shipped("event.schema.json"), form)
        schema = shipped("event.avsc") if kind == "avro" else event_pb2.Event
        write = registry.writer(kind, schema, form)

        def write_event(event):
            if "ts" in event:
                event = event | {"ts": datetime.fromisoformat(event["ts"])}
            if kind == "protobuf":
                return write(event_pb2.Event(**event, no_bids=event.get("bids") == {}))
            return write(event)

        return write_event

    return make
