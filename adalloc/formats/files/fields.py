"""The fields of an event from one row of a log, whatever its cells hold."""

import re
from contextlib import suppress
from typing import Any

import msgspec

from adalloc.formats.codecs.flat import Fields, field_of, flattened, in_own_form, is_blank, nested
from adalloc.formats.files.cells import refuse_abbreviated
from adalloc.formats.files.numbers import Numbers
from adalloc.formats.files.values import price_table
from adalloc.text import quoted

NOT_READABLE = (ValueError, TypeError, RecursionError, msgspec.DecodeError)

_POSTGRES_ITEM = r'"((?:[^"\\]|\\.)*+)"|([^",{}:]+)'
_POSTGRES_ARRAY = re.compile(rf"\{{(?:(?:{_POSTGRES_ITEM}),?)*+\}}")


def fields_of_object(row: Fields) -> Fields:
    fields = in_own_form(row)
    if is_blank(fields.get("user")):
        fields.pop("user", None)
    return _with_values_read(fields)


def fields_of_cells(row: Fields) -> Fields:
    """Unlike JSON, a table packs lists and objects into text."""
    for name, cell in row.items():
        if type(cell) is not str:
            if field_of(name) in ("bids", "attrs"):
                row[name] = _pairs(cell)
        elif "|" in cell or cell.startswith(("{", "[")) or field_of(name) == "bids":
            row[name] = _unpacked(name, cell)
    fields = nested(flattened(row))
    for name in ("id", "user"):
        if isinstance(fields.get(name), str):
            refuse_abbreviated(fields[name])
    return _with_values_read(fields)


def amount(value: Any) -> float:
    number = None
    if type(value) in (float, int, str):
        with suppress(ValueError, OverflowError):
            number = float(value)
    if number is None:
        number = float(Numbers().unit_price(value))
    if not 0 <= number < float("inf"):
        raise ValueError(f"{quoted(value)} is not a price")
    return number


def _unpacked(name: str, cell: str) -> Any:
    field = field_of(name)
    if field == "bids" and not cell.startswith("["):
        return None if is_blank(cell) else price_table(cell)
    if field in ("bids", "attrs"):
        return _pairs(msgspec.json.decode(cell))
    if field:
        return cell
    if cell.startswith(("{", "[")):
        with suppress(msgspec.DecodeError):
            return msgspec.json.decode(cell) or None
        if _POSTGRES_ARRAY.fullmatch(cell):
            return [re.sub(r"\\(.)", r"\1", a) or b for a, b in re.findall(_POSTGRES_ITEM, cell)]
    return [each.strip() for each in cell.split("|")] if "|" in cell else cell


def _with_values_read(fields: Fields) -> Fields:
    for name in ("id", "user", "prediction"):
        if fields.get(name) is not None and type(fields[name]) is not str:
            fields[name] = name_in(fields[name])
    if fields.get("floor") is not None:
        fields["floor"] = amount(fields["floor"])
    if fields.get("bids") is not None:
        prices = price_table(_pairs(fields["bids"])).items()
        fields["bids"] = {str(name): amount(each) for name, each in prices if not is_blank(each)}
    if not isinstance(attrs := _pairs(fields.pop("attrs", None) or {}), dict):
        raise ValueError(f"attrs {quoted(attrs)} is not an object")
    if attrs := {name: each for name, each in flattened(attrs).items() if each is not None}:
        fields["attrs"] = msgspec.to_builtins(attrs)  # dates and decimals become text
    return fields


def name_in(value: Any) -> Any:
    """pandas writes a column of whole numbers that has a gap as floats, exact to 15 digits."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 2**53 else value
    return msgspec.to_builtins(value)  # a decimal or a UUID becomes text


def _pairs(value: Any) -> Any:
    """A warehouse holds a table as a struct, as a map, or as a list of structs of two fields."""
    if not isinstance(value, list):
        return value
    pairs = (each.values() if isinstance(each, dict) else each for each in value)
    return dict(sorted(pair, key=lambda part: not isinstance(part, str)) for pair in pairs)
