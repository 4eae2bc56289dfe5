"""A schema that the registry lacks is a dead letter. Every other failure is an outage."""

import base64
import ssl
import subprocess
import sys
import threading

import pytest
import trustme

from adalloc.errors import InputError, UnavailableError
from adalloc.formats.codecs.schemas import registry as client
from tests.support.registry import LoopbackRegistry, decode, shipped

SECRET = "s3cret-word"
NOT_FOUND = 404, {"error_code": 404, "message": "HTTP 404 Not Found"}


def json_record(registry):
    return registry.register("s", schemaType="JSON", schema="{}") + b'{"id":"e"}'


def test_an_unknown_id_is_asked_for_once_a_batch_and_read_once_it_is_registered(registry):
    codec, record = registry.codec(), b'\0\0\0\0\1{"id":"e"}'
    _, invalid = decode(codec, *[record] * 50)
    assert [reason for _, reason in invalid] == ["schema 1: the registry does not have it"] * 50
    assert len(registry.asked) == 1
    assert json_record(registry) == record
    assert decode(codec, record)[0].ids == ["e"]


def test_a_known_schema_needs_no_registry(registry, writer):
    codec, record = registry.codec(), writer()({"id": "e"})
    decode(codec, record)
    registry.interfere = lambda _: (503, b"")
    assert decode(codec, record)[0].ids == ["e"]


@pytest.mark.parametrize(
    "answer",
    [
        (None, None),
        (500, {"error_code": 50001, "message": "Error in the backend data store"}),
        (503, b"<html>down</html>"),
        (429, b""),
        (401, {"error_code": 401, "message": "Unauthorized"}),
        (403, {"error_code": 40301, "message": "denied"}),
        (302, b""),
        (404, b"<html>no such site</html>"),
        NOT_FOUND,
        (200, b"<html>sign in</html>"),
        (200, {"status": "ok"}),
        (200, b""),
    ],
)
def test_any_other_answer_is_an_outage_after_which_the_record_is_read(registry, answer):
    codec, record = registry.codec(), json_record(registry)
    registry.interfere = lambda _: answer
    with pytest.raises(UnavailableError, match=f"schema registry at {registry.url}"):
        decode(codec, record)
    registry.interfere = lambda _: None
    assert decode(codec, record)[0].ids == ["e"]


def test_a_registry_that_hangs_is_an_outage(registry, monkeypatch):
    monkeypatch.setattr(client, "TIMEOUT", 0.1)
    released = threading.Event()
    registry.interfere = lambda _: released.wait(30) and (None, None)
    with pytest.raises(UnavailableError, match="Timeout"):
        decode(registry.codec(), json_record(registry))
    released.set()


def test_the_next_url_is_tried(registry):
    with LoopbackRegistry() as failing:
        failing.interfere = lambda _: (None, None)
        codec = registry.codec(schema_registry_url=f"{failing.url},{registry.url}")
        assert decode(codec, json_record(registry))[0].ids == ["e"]


def test_a_guid_is_a_dead_letter_at_a_registry_that_has_none(registry):
    registry.interfere = lambda request: NOT_FOUND if "guids" in request.path else None
    _, [(_, reason)] = decode(registry.codec(), b"\1" + b"x" * 20)
    assert reason == "schema 78787878-7878-7878-7878-787878787878: the registry does not have it"


@pytest.mark.parametrize(
    ("schema", "cause"),
    [
        ({"schema": '{"type": "recrod"}'}, "not a usable Avro schema"),
        ({"schema": '"string"'}, "in place of a record"),
        ({"schema": "message {", "schemaType": "PROTOBUF"}, "schema.proto:1:9"),
        ({"schema": "CgFh", "schemaType": "PROTOBUF"}, "no message at [0]"),
        ({"schema": "<a/>", "schemaType": "XML"}, "it is XML"),
        ({"schema": '"A"', "references": [{"name": "A", "subject": "a", "version": 2}]}, "2 of a"),
    ],
)
def test_a_schema_that_cannot_be_used_makes_dead_letters(registry, schema, cause):
    _, [(_, reason)] = decode(registry.codec(), registry.register("s", **schema) + b"\0")
    assert cause in reason


@pytest.mark.parametrize("to_serialized", [None, (501, b""), (500, b"")])
def test_protobuf_that_comes_only_as_text_is_compiled(registry, to_serialized):
    common = """syntax = "proto3"; package c; import "confluent/type/decimal.proto";
        import "confluent/meta.proto";
        message Prices { confluent.type.Decimal shoes = 1 [(confluent.field_meta).doc = "x"]; }"""
    registry.register("common", schemaType="PROTOBUF", schema=common)
    text = """syntax = "proto3"; import "shared/common.proto"; import "google/type/date.proto";
        message View { string id = 1; c.Prices bids = 2; google.type.Date day = 3; }"""
    references = [{"name": "shared/common.proto", "subject": "common", "version": 1}]
    frame = registry.register("s", schemaType="PROTOBUF", schema=text, references=references)
    registry.interfere = lambda request: to_serialized if "serialized" in request.path else None
    arrivals, invalid = decode(registry.codec(), frame + b"\0\n\1e\x12\7\n\5\n\1\x15\x18\4")
    assert not invalid
    assert (arrivals.ids, arrivals.events[0].bids) == (["e"], {"shoes": 0.0021})


def test_protobuf_that_only_the_registry_can_compile_waits_for_it(registry, writer):
    record, codec = writer("protobuf")({"id": "e"}), registry.codec()
    schema = registry.schemas[-1]
    compiled = dict(schema)
    schema["schema"] = shipped("event.proto") + "text that protoc rejects"
    registry.interfere = lambda request: (500, b"") if "serialized" in request.path else None
    with pytest.raises(UnavailableError):
        decode(codec, record)
    registry.interfere = lambda request: (200, compiled) if "serialized" in request.path else None
    assert decode(codec, record)[0].ids == ["e"]


@pytest.mark.parametrize(
    ("credentials", "header"),
    [
        (
            {"username": "ads", "password": SECRET},
            "Basic " + base64.b64encode(f"ads:{SECRET}".encode()).decode(),
        ),
        ({"token": SECRET}, f"Bearer {SECRET}"),
    ],
)
def test_credentials_are_sent_and_never_shown(registry, credentials, header):
    record = json_record(registry)
    given = {f"schema_registry_{name}": value for name, value in credentials.items()}
    registry.interfere = lambda ask: None if ask.headers["Authorization"] == header else (401, b"")
    assert decode(registry.codec(**given), record)[0].ids == ["e"]
    with pytest.raises(UnavailableError, match="credentials"):
        decode(registry.codec(), record)
    registry.interfere = lambda ask: (401, {"message": f"{SECRET} {ask.headers['Authorization']}"})
    with pytest.raises(UnavailableError, match="credentials") as refused:
        decode(registry.codec(**given), record)
    assert SECRET not in str(refused.value) and header not in str(refused.value)


def test_tls_checks_the_registry_and_shows_a_client_certificate(tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    own = authority.issue_cert("adalloc.test")
    pems = {"ca": authority.cert_pem, "cert": own.cert_chain_pems[0], "key": own.private_key_pem}
    for name, pem in pems.items():
        pem.write_to_path(tmp_path / name)

    with LoopbackRegistry(context) as registry:

        def read(*names):
            files = {f"schema_registry_{name}_file": tmp_path / name for name in names}
            return decode(registry.codec(**files), json_record(registry))[0].ids

        assert read("ca", "cert", "key") == ["e"]
        with pytest.raises(UnavailableError, match="CERTIFICATE_VERIFY_FAILED"):
            read("cert", "key")
        with pytest.raises(UnavailableError):
            read("ca")
        with pytest.raises(InputError, match="registry's settings"):
            read("ca", "cert")


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"schema_registry_url": f"http://ads:{SECRET}@127.0.0.1"}, "_USERNAME"),
        ({"schema_registry_url": "127.0.0.1:8081"}, "like http://"),
        ({"schema_registry_password": SECRET}, "a username and a password"),
        ({"schema_registry_token": f"{SECRET}\n"}, "character"),
        ({"schema_registry_url": None, "schema_fields": "id=a"}, "needs ADALLOC_SCHEMA_REG"),
        ({"input_format": "openrtb", "schema_fields": "id=a"}, "is for events"),
    ],
)
def test_wrong_settings_are_refused_at_the_start(registry, given, cause):
    with pytest.raises(InputError, match=cause) as refused:
        registry.codec(**given)
    assert SECRET not in str(refused.value)


def test_without_the_extra_json_is_read_and_a_registry_says_what_to_install(registry, tmp_path):
    (log := tmp_path / "log.avro").write_bytes(b"Obj\1")
    program = f"""
import sys
sys.modules.update(dict.fromkeys(["fastavro", "google", "grpc_tools", "confluent_kafka"]))
from adalloc.formats.codecs import codec_for
from adalloc.formats.files.logs import InputError, read_log
from adalloc.settings import load_settings
print(codec_for(load_settings()).parse(b'{{"id":"plain"}}')[0].id)
try:
    list(read_log({str(log)!r}))
except InputError as error:
    print(error)
codec_for(load_settings(schema_registry_url="{registry.url}"))"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.startswith(f"plain\n{log} is Avro, which needs the schemas extra")
    assert done.stderr.endswith("pip install 'adalloc[schemas]'\n")
