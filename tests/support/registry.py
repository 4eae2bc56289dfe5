"""A small schema registry on loopback, and confluent-kafka's serializers writing through it.

It answers the few calls of Confluent's REST API that serializers and adalloc make.
"""

import importlib.util
import json
import re
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from urllib.parse import unquote

from confluent_kafka.schema_registry import (
    SchemaRegistryClient,
    header_schema_id_serializer,
    prefix_schema_id_serializer,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from grpc_tools import protoc

from adalloc.formats.codecs import codec_for
from adalloc.settings import load_settings

SERIALIZERS = {"avro": AvroSerializer, "protobuf": ProtobufSerializer, "json": JSONSerializer}
FORMS = {"prefix": prefix_schema_id_serializer, "header": header_schema_id_serializer}
RECORD_TIME = 1_700_000_000_000


class RegistryClients:
    """A producer's serializers and adalloc's codec, for the registry at `self.url`."""

    def writer(self, kind, schema, form="prefix"):
        """A function from a value to the record's value and headers."""
        client = SchemaRegistryClient({"url": self.url})
        conf = {"schema.id.serializer": FORMS[form]}
        first, second = (client, schema) if kind == "avro" else (schema, client)
        serializer = SERIALIZERS[kind](first, second, conf=conf)

        def write(value):
            context = SerializationContext("impressions", MessageField.VALUE, [("trace", b"1")])
            return serializer(value, context), context.headers

        return write

    def codec(self, **settings):
        return codec_for(load_settings(**({"schema_registry_url": self.url} | settings)))


class LoopbackRegistry(ThreadingHTTPServer, RegistryClients):
    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        self.schemas, self.asked = [], []
        self.interfere = lambda request: None  # may return a status and a body to answer with

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def register(self, subject, **schema):
        """Its frame, in the prefix form."""
        return b"\0" + self._stored(subject, schema)["id"].to_bytes(4)

    def answer(self, path, body):
        if path == "/schemas/types":
            return 200, ["JSON", "PROTOBUF", "AVRO"]
        if body is not None and (asked := re.fullmatch("/subjects/(.+?)(/versions)?", path)):
            return 200, self._stored(asked[1], body)
        if asked := re.fullmatch("/schemas/(id|guid)s/(.+)", path):
            found = [each for each in self.schemas if str(each[asked[1]]) == asked[2]]
            return (200, found[0]) if found else (404, {"error_code": 40403, "message": "none"})
        if asked := re.fullmatch("/subjects/(.+)/versions/([0-9]+)", path):
            found = [each for each in self.schemas if each["subject"] == asked[1]]
            found = [each for each in found if each["version"] == int(asked[2])]
            return (200, found[0]) if found else (404, {"error_code": 40401, "message": "none"})
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}

    def _stored(self, subject, schema):
        versions = [each for each in self.schemas if each["subject"] == subject]
        for each in versions:
            if each["schema"] == schema["schema"]:
                return each
        if schema.get("schemaType") == "AVRO":
            del schema["schemaType"]  # Confluent's leaves the default out
        names = {"id": len(self.schemas) + 1, "guid": str(uuid.uuid4()), "subject": subject}
        self.schemas.append(schema | names | {"version": len(versions) + 1})
        return self.schemas[-1]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self, body=None):
        self.server.asked.append(self.path)
        path = unquote(self.path.partition("?")[0])
        status, answer = self.server.interfere(self) or self.server.answer(path, body)
        if status is None:
            return  # hang up
        text = answer if isinstance(answer, bytes) else json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    def do_POST(self):
        self.do_GET(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))

    def log_message(self, *_):
        pass


def shipped(name):
    return (files("adalloc.formats.codecs") / "schemas" / name).read_text()


def compile_proto(folder, name, text):
    """The module that a producer would generate."""
    (folder / f"{name}.proto").write_text(text)
    includes = [f"-I{folder}", f"-I{files('grpc_tools') / '_proto'}"]
    assert protoc.main(["protoc", *includes, f"--python_out={folder}", f"{name}.proto"]) == 0
    spec = importlib.util.spec_from_file_location(f"{name}_pb2", folder / f"{name}_pb2.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def decode(codec, *records):
    """Records are values, or pairs of a value and its headers."""
    pairs = [each if isinstance(each, tuple) else (each, []) for each in records]
    values = [value for value, _ in pairs]
    return codec.decode(values, lambda _: RECORD_TIME, lambda at: pairs[at][1])
