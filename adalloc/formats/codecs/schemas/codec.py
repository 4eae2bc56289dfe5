"""The codec for a topic whose records name their schemas in a registry."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import msgspec

from adalloc.errors import InputError
from adalloc.formats.codecs.base import (
    NOT_VALID,
    Codec,
    Headers,
    Invalid,
    RecordHeaders,
    RecordTime,
    describe,
    no_headers,
    no_time,
    within_limits,
)
from adalloc.formats.codecs.flat import field_of
from adalloc.formats.codecs.limits import safe_json
from adalloc.formats.codecs.schemas.avro import AvroReader
from adalloc.formats.codecs.schemas.descriptors import descriptors, is_compiled
from adalloc.formats.codecs.schemas.fields import FieldMap, to_json
from adalloc.formats.codecs.schemas.framing import SchemaId, schema_id, split_frame
from adalloc.formats.codecs.schemas.protobuf import ProtobufReader
from adalloc.formats.codecs.schemas.registry import Registered, Registry, RegistryError
from adalloc.model.arrivals import Arrivals
from adalloc.model.event import Event
from adalloc.settings import Settings

log = logging.getLogger(__name__)

MAX_SCHEMAS = 1000
WARN_AFTER = 1000  # records, of which none had a field that the user has mapped

Transcode = Callable[[bytes], bytes]


class RegistryCodec(Codec):
    """Turns each framed record into JSON for another codec. One with no frame passes as it is."""

    def __init__(self, inner: Codec, settings: Settings) -> None:
        super().__init__(inner.currency)
        self.is_one_event_a_record = inner.is_one_event_a_record
        self._inner, self._holds_events = inner, settings.input_format == "events"
        self._registry, self._fields = Registry(settings), FieldMap(settings.schema_fields)
        if self._fields and not self._holds_events:
            raise InputError("ADALLOC_SCHEMA_FIELDS is for events: OpenRTB has its own names")
        self._framed = 0  # records read so far
        self._known: dict[bytes, Transcode] = {}  # by frame. A schema never changes.
        self._unusable: dict[bytes, str] = {}  # for one batch, since it may yet be registered

    def parse(self, record: bytes) -> list[Event]:
        return self._inner.parse(self.as_json(record))

    def decode(
        self,
        records: Sequence[bytes | None],
        record_time: RecordTime = no_time,
        headers: RecordHeaders = no_headers,
    ) -> tuple[Arrivals, list[Invalid]]:
        self._unusable.clear()
        texts: list[bytes | None] = []
        reasons = {}
        for index, record in enumerate(records):
            try:
                texts.append(self.as_json(within_limits(record), headers(index)))
            except NOT_VALID as error:
                texts.append(None)
                reasons[index] = describe(error)
        arrivals, invalid = self._inner.decode(texts, record_time)
        return arrivals, [Invalid(index, reasons.get(index, reason)) for index, reason in invalid]

    def as_json(self, record: bytes, headers: Headers = ()) -> bytes:
        if (parts := split_frame(record, headers)) is None:
            return record
        frame, body = parts
        try:
            text = (self._known.get(frame) or self._learn(frame))(body)
        except NOT_VALID as error:
            raise ValueError(f"schema {schema_id(frame)}: {describe(error)}") from None
        self._framed += 1
        if self._framed == WARN_AFTER and (warning := self.warning()):
            log.warning("%s", warning)
        return text

    def warning(self) -> str | None:
        return self._fields.warning()

    def _learn(self, frame: bytes) -> Transcode:
        if frame not in self._unusable:
            try:
                transcode = self._transcoder(schema_id(frame))
            except ValueError as error:
                self._unusable[frame] = str(error)
            else:
                if len(self._known) >= MAX_SCHEMAS:
                    del self._known[next(iter(self._known))]
                self._known[frame] = transcode
                return transcode
        raise ValueError(self._unusable[frame])

    def _transcoder(self, schema_id: SchemaId) -> Transcode:
        schema, apply = self._registry.fetch(schema_id), self._fields.apply
        if schema.kind == "AVRO":
            avro = AvroReader(schema.text, schema.references.values())
            return lambda body: to_json(apply(avro.read(body)))
        if schema.kind == "PROTOBUF":
            protobuf = self._protobuf(schema_id, schema)
            has_bids = self._fields.sets("bids")
            return lambda body: to_json(_without_unset(apply(protobuf.read(body)), has_bids))
        if schema.kind != "JSON":
            raise ValueError(f"it is {schema.kind}, and not Avro, Protobuf or JSON Schema")
        if self._fields:
            return lambda body: to_json(apply(msgspec.json.decode(safe_json(body))))
        return lambda body: body

    def _protobuf(self, schema_id: SchemaId, schema: Registered) -> ProtobufReader:
        """The registry's own compilation is preferred: protoc rejects some text that it writes."""
        outage = None
        if not all(map(is_compiled, [schema.text, *schema.references.values()])):
            try:
                schema = self._registry.fetch(schema_id, "serialized")
            except RegistryError as error:  # Karapace fails so on a schema that has references
                outage = error
            except ValueError:
                log.debug("the registry gives schema %s only as text", schema_id)
        try:
            files = descriptors(schema.text, schema.references)
            return ProtobufReader(files, name_enums=self._holds_events)  # OpenRTB numbers them
        except ValueError as error:
            raise (outage or error) from None


def _without_unset(event: dict[str, Any], has_bids: bool) -> dict[str, Any]:
    """Proto3 cannot tell a number that is not set from 0, nor an empty map from none."""
    for name in [name for name, value in event.items() if value == 0]:
        if field_of(name) in ("id", "ts", "user", "prediction", "slots"):
            del event[name]
    if event.pop("no_bids", False):
        event["bids"] = {}
    elif has_bids:  # so none means that nobody bid, and must not open the event to every campaign
        event.setdefault("bids", {})
    return event
