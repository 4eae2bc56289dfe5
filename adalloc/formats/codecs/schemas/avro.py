"""Read Avro values with the schema that wrote them."""

import json
from collections.abc import Callable, Iterable, Iterator
from io import BytesIO
from typing import Any

import fastavro
from fastavro import _read_py
from fastavro.read import LOGICAL_READERS

from adalloc.formats.codecs.limits import TooLargeError
from adalloc.formats.codecs.schemas.limits import Allowance, limit_decimal, size_of_names

# fastavro calls a logical type's reader with each value, which is the one way to stop it early.
# So the types that can expand are given this logical type, and carry their check under its name.
_CHECKED = "adalloc.checked"
_WITH_NAMES, _WITH_DECIMALS = ("record", "error", "enum"), ("bytes", "fixed")


def _read_checked(value: Any, schema: Any, _: Any) -> Any:
    return schema[_CHECKED](value)


LOGICAL_READERS.update(
    {f"{kind}-{_CHECKED}": _read_checked for kind in (*_WITH_NAMES, *_WITH_DECIMALS)}
)


class AvroReader:
    """Raises ValueError for a schema or a value that cannot be read."""

    def __init__(self, text: str | bytes, references: Iterable[str] = ()) -> None:
        named: dict[str, Any] = {}
        try:
            for each in references:
                fastavro.parse_schema(json.loads(each), named, _ignore_default_error=True)
            # Only a record keeps its references once parsed, and it adds no bytes to its field.
            field = {"name": "value", "type": json.loads(text)}
            whole = {"type": "record", "name": "AdallocRecordValue", "fields": [field]}
            schema = fastavro.parse_schema(whole, named, _ignore_default_error=True)
            nested = list(_types_within(schema, named, set()))
            if any(_kind(each) == "array" and _is_empty(each["items"], named) for each in nested):
                # A few bytes could then stand for a list too long for any memory.
                raise ValueError("it has an array of values that take no bytes")
            recursive = any(_is_recursive(name, named) for name in named)
        except Exception as error:  # fastavro lets through whatever a wrong shape causes
            raise ValueError(f"it is not a usable Avro schema: {error}") from None
        self._schema, self._allowance = schema, Allowance()
        for each in (*nested, *named.values()):
            if check := _check_for(each, self._allowance):
                each.update({"logicalType": _CHECKED, _CHECKED: check})
        # The compiled reader has no limit on depth, so a deep value would crash the process.
        self._read: Any = (_read_py if recursive else fastavro).schemaless_reader

    def read(self, body: bytes) -> Any:
        stream = BytesIO(body)
        value = self.read_next(stream)
        if extra := len(body) - stream.tell():
            raise ValueError(f"the record does not fit it: {extra} bytes are left over")
        return value

    def read_next(self, stream: BytesIO) -> Any:
        self._allowance.renew()
        try:
            return self._read(stream, self._schema)["value"]
        except TooLargeError:
            raise
        except EOFError:
            raise ValueError("the record does not fit it: it is cut short") from None
        except Exception as error:
            raise ValueError(f"the record does not fit it: {error}") from None


def _check_for(schema: Any, allowance: Allowance) -> Callable[[Any], Any] | None:
    """A function that returns a value of this type as it is read, or raises TooLargeError."""
    kind = _kind(schema) if isinstance(schema, dict) else None
    if kind in _WITH_DECIMALS and schema.get("logicalType") == "decimal":
        read_decimal = LOGICAL_READERS["bytes-decimal"]
        return lambda unscaled: read_decimal(limit_decimal(unscaled), schema, None)
    if kind not in _WITH_NAMES:
        return None
    names_size = size_of_names([each["name"] for each in schema.get("fields", ())])

    def counted(value: Any) -> Any:
        allowance.spend(len(value) if kind == "enum" else names_size)
        return value

    return counted


def _kind(schema: Any) -> Any:
    return schema["type"] if isinstance(schema, dict) else schema


def _parts(schema: Any) -> list[Any]:
    if isinstance(schema, list):
        return schema
    if isinstance(schema, dict):
        fields = [each["type"] for each in schema.get("fields", ())]
        return fields + [schema[key] for key in ("items", "values") if key in schema]
    return []


def _types_within(schema: Any, named: dict[str, Any], seen: set[str]) -> Iterator[Any]:
    yield schema
    if isinstance(schema, str) and schema in named and schema not in seen:
        seen.add(schema)
        schema = named[schema]
    for part in _parts(schema):
        yield from _types_within(part, named, seen)


def _is_recursive(name: str, named: dict[str, Any]) -> bool:
    return name in _types_within(named[name], named, set())


def _is_empty(schema: Any, named: dict[str, Any]) -> bool:
    """Whether its values take no bytes, and none of the allowance either."""
    if isinstance(schema, str):
        schema = named.get(schema, schema)
    return bool(_kind(schema) == "null" or (_kind(schema) == "fixed" and not schema["size"]))
