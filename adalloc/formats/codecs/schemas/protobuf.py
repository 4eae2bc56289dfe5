"""Read Protobuf messages as plain values, given the descriptor of their file."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

from google.protobuf import message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError

from adalloc.formats.codecs.limits import TooLargeError
from adalloc.formats.codecs.schemas.framing import split_message_indexes
from adalloc.formats.codecs.schemas.limits import Allowance, limit_decimal, size_of_names

Convert = Callable[[Any], Any]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# Before anything can be counted, the parser makes room for every field of each nested message,
# which may be two bytes long. This is the most fields that a record may stand for in that way.
_MOST_FIELDS = 1 << 24


class ProtobufReader:
    """Unlike Protobuf's own mapping to JSON, it keeps numbers as numbers and names as written.

    Raises ValueError for a schema or a message that cannot be read.
    """

    def __init__(self, files: Sequence[FileDescriptorProto], name_enums: bool) -> None:
        """The schema comes last, and each file after those that it imports."""
        self._pool, self._file, self._name_enums = DescriptorPool(), files[-1], name_enums
        self._classes: dict[tuple[int, ...], tuple[Any, int]] = {}  # each with `_widest_within`
        self._allowance = Allowance()
        self._converters: dict[Any, Convert] = {}  # by a message's descriptor
        try:
            for file in files:
                self._pool.Add(file)
        except TypeError as error:
            raise ValueError(f"it is not a usable Protobuf schema: {error}") from None

    def read(self, body: bytes) -> Any:
        indexes, body = split_message_indexes(body)
        if indexes not in self._classes:
            found = self._class_at(indexes)
            self._classes[indexes] = found, self._widest_within(found.DESCRIPTOR)
        message_class, width = self._classes[indexes]
        if len(body) > (most_bytes := 2 * _MOST_FIELDS // width):
            raise TooLargeError(
                f"the record has {len(body):,} bytes; "
                f"with a nested message of {width:,} fields, the limit is {most_bytes:,}"
            )
        self._allowance.renew()
        try:
            return self._plain(message_class.FromString(body))
        except (DecodeError, ArithmeticError) as error:
            raise ValueError(f"the record does not fit it: {error}") from None

    def _class_at(self, indexes: tuple[int, ...]) -> Any:
        names, messages = [self._file.package], self._file.message_type
        for index in indexes:
            if not 0 <= index < len(messages):
                raise ValueError(f"it has no message at {list(indexes)}")
            names.append(messages[index].name)
            messages = messages[index].nested_type
        descriptor = self._pool.FindMessageTypeByName(".".join(filter(None, names)))
        return message_factory.GetMessageClass(descriptor)

    def _widest_within(self, outermost: Any) -> int:
        """The most fields of any message that this one can hold, at any depth."""
        within, waiting = set[Any](), [outermost]
        while waiting:
            outer = waiting.pop()
            fields = *outer.fields, *self._pool.FindAllExtensions(outer)
            inner = {each.message_type for each in fields if each.message_type} - within
            within |= inner
            waiting += inner
        return max([1, *(len(each.fields) for each in within)])

    def _plain(self, message: Any) -> Any:
        descriptor = message.DESCRIPTOR
        if descriptor not in self._converters:
            self._converters[descriptor] = self._message_converter(descriptor)
        return self._converters[descriptor](message)

    def _message_converter(self, descriptor: Any) -> Convert:
        if descriptor.file.name == "google/protobuf/wrappers.proto":
            return lambda message: message.value
        if descriptor.file.name in _WELL_KNOWN:
            return _WELL_KNOWN[descriptor.file.name]
        fields = {field: (field.name, self._field_converter(field)) for field in descriptor.fields}
        # Proto3 does not send 0, false or an enum's first value, though campaigns may target them.
        unsent = {
            name: convert(field.default_value)
            for field, (name, convert) in fields.items()
            if not (field.has_presence or field.is_repeated or field.default_value in ("", b""))
        }

        unsent_text_size = sum(len(each) for each in unsent.values() if isinstance(each, str))

        def convert_message(message: Any) -> dict[str, Any]:
            plain = unsent.copy()
            for field, value in message.ListFields():
                if field not in fields:  # an extension
                    fields[field] = field.name, self._field_converter(field)
                name, convert = fields[field]
                plain[name] = convert(value)
            self._allowance.spend(size_of_names(plain) + unsent_text_size)
            return plain

        return convert_message

    def _field_converter(self, field: Any) -> Convert:
        if field.message_type and field.message_type.GetOptions().map_entry:
            key, value = field.message_type.fields
            if key.type == key.TYPE_STRING and not (value.message_type or value.enum_type):
                return dict
            one = self._value_converter(value)
            return lambda pairs: {str(name): one(pairs[name]) for name in pairs}
        one = self._value_converter(field)
        return (lambda values: list(map(one, values))) if field.is_repeated else one

    def _value_converter(self, field: Any) -> Convert:
        if field.message_type:
            return self._plain
        if field.enum_type and self._name_enums:
            names = {each.number: each.name for each in reversed(field.enum_type.values)}

            def name_of(number: int) -> Any:
                self._allowance.spend(len(names.get(number, "")))
                return names.get(number, number)

            return name_of
        return lambda value: value


def _from_struct(message: Any) -> Any:
    """A Value, a Struct or a ListValue."""
    kind = message.DESCRIPTOR.name
    if kind == "Struct":
        return {key: _from_struct(value) for key, value in message.fields.items()}
    if kind == "ListValue":
        return list(map(_from_struct, message.values))
    held = message.WhichOneof("kind")
    if held in ("struct_value", "list_value"):
        return _from_struct(getattr(message, held))
    return None if held in (None, "null_value") else getattr(message, held)


def _from_timestamp(message: Any) -> datetime:
    return _EPOCH + timedelta(0, message.seconds, message.nanos // 1000)


def _from_decimal(message: Any) -> Decimal:
    unscaled = int.from_bytes(limit_decimal(message.value), signed=True)
    return Decimal(unscaled).scaleb(-message.scale)


_WELL_KNOWN: dict[str, Convert] = {
    "google/protobuf/timestamp.proto": _from_timestamp,
    "google/protobuf/struct.proto": _from_struct,
    "confluent/type/decimal.proto": _from_decimal,
}
