"""A registered Protobuf schema as file descriptors, whether it came compiled or as text."""

import base64
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import grpc_tools  # noqa: F401  # it is run below, and its absence should show at the start
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.message import DecodeError

from adalloc.errors import UnavailableError

_MAIN = "adalloc-registered-schema.proto"
_IMPORT = re.compile(r"""\bimport\s+(?:public\s+|weak\s+)?["']([^"']+)["']""")

# A schema may import these with no reference. By folder: the package that has them compiled.
_BUILT_IN = {
    "google/protobuf": "google.protobuf",
    "google/type": "google.type",
    "confluent": "confluent_kafka.schema_registry.confluent",
    "confluent/type": "confluent_kafka.schema_registry.confluent.type",
    "confluent/types": "confluent_kafka.schema_registry.confluent.types",
}


def is_compiled(text: str) -> bool:
    return re.fullmatch(r"[A-Za-z0-9+/]+=*", text) is not None


def descriptors(text: str, references: dict[str, str]) -> list[FileDescriptorProto]:
    """The schema's last, each after those that it imports. Raises ValueError if it is unusable."""
    files: dict[str, FileDescriptorProto] = {}
    for name, source in (references | {_MAIN: text}).items():
        if name in files or _built_in(name):
            continue
        if is_compiled(source):
            file = _decoded(source)
            _add_built_in(file.dependency, files)
        else:
            _add_built_in(_IMPORT.findall(source), files)
            file = _compiled(source, files.values())
        file.name = name  # what imports it knows it by the reference's name
        files[name] = file
    return list(files.values())


def _decoded(source: str) -> FileDescriptorProto:
    try:
        return FileDescriptorProto.FromString(base64.b64decode(source))
    except (ValueError, DecodeError) as error:
        raise ValueError(f"it is not a usable Protobuf schema: {error}") from None


def _built_in(name: str) -> Any:
    folder, _, file = name.removesuffix(".proto").rpartition("/")
    if folder in _BUILT_IN and file.isidentifier():
        with suppress(ModuleNotFoundError):
            return import_module(f"{_BUILT_IN[folder]}.{file}_pb2").DESCRIPTOR
    return None


def _add_built_in(names: Iterable[str], files: dict[str, FileDescriptorProto]) -> None:
    for name in names:
        if name not in files and (found := _built_in(name)):
            file = FileDescriptorProto.FromString(found.serialized_pb)
            _add_built_in(file.dependency, files)
            file.name = name
            files[name] = file


def _compiled(source: str, imports: Iterable[FileDescriptorProto]) -> FileDescriptorProto:
    """Imports are passed as descriptors, so that no name from the registry becomes a path."""
    command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--descriptor_set_in=imports"]
    command += ["--descriptor_set_out=compiled", "schema.proto"]
    try:
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            (folder / "schema.proto").write_text(source, "utf-8")
            (folder / "imports").write_bytes(FileDescriptorSet(file=imports).SerializeToString())
            done = subprocess.run(command, cwd=folder, capture_output=True, timeout=30)
            if done.returncode == 0:
                return FileDescriptorSet.FromString((folder / "compiled").read_bytes()).file[0]
    except (OSError, subprocess.TimeoutExpired) as error:
        raise UnavailableError(f"cannot compile a Protobuf schema: {error}") from None
    lines = done.stderr.decode(errors="replace").splitlines()
    if faults := [each for each in lines if each.startswith("schema.proto:")]:
        raise ValueError(f"it is not a usable Protobuf schema: {faults[0]}")
    raise UnavailableError(f"cannot compile a Protobuf schema: protoc says {lines[-1:]}")
