"""Where a user's own record keeps each field of an event."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import msgspec

from adalloc.errors import InputError
from adalloc.formats.codecs.flat import has_tables, in_own_form
from adalloc.formats.codecs.limits import TooLargeError
from adalloc.model.event import MAX_RECORD_BYTES, NESTED_ONLY, Event

_PATH = r"[^\s,=\[\]:/]+"
_RULE = re.compile(
    rf"(?P<field>[^=]+?)\s*=\s*(?P<path>{_PATH})"
    rf"(?:\[(?P<key>{_PATH}):(?P<value>{_PATH})\])?(?:\s*/\s*(?P<divisor>[1-9][0-9]{{0,17}}))?"
)
_MAPS = ("bids", "attrs")
_BY_CAMPAIGN = ("bids", "ctr")  # where a null or a NaN stands for a campaign that gave none
_AMOUNTS = ("bids", "floor", "floor_cpc", "passback")

_encode = msgspec.json.Encoder(decimal_format="number").encode

Path = tuple[str, ...]


class FieldRule(NamedTuple):
    text: str
    field: str
    entry: str  # of `bids` or `attrs`; empty for the whole field
    path: Path
    pair: tuple[Path, Path] | None  # where each item of a list keeps its name and its value
    divisor: int | None


class FieldMap:
    """Made from rules like `id=request_id, attrs.country=geo.country, floor=floor_micros/1000000`.

    Raises InputError if one is not understood.
    """

    def __init__(self, text: str | None = None) -> None:
        rules = [_rule(each.strip()) for each in (text or "").split(",") if each.strip()]
        fields = [(rule.field, rule.entry) for rule in rules]
        for rule, field in zip(rules, fields, strict=True):
            if fields.count(field) > 1:
                raise _wrong(rule.text, "another rule sets the same field")
        self._rules = sorted(rules, key=lambda rule: rule.entry)  # a whole map before its entries
        self._replaced = {rule.field for rule in rules if not rule.entry}
        self._replaced |= {rule.path[0] for rule in rules if len(rule.path) == 1}
        self._unmatched = {rule.text for rule in rules}  # those that have yet to find a value
        self._records = 0
        self._promoted = [name for name in NESTED_ONLY if self.sets(name)]

    def __bool__(self) -> bool:
        return bool(self._rules)

    def sets(self, field: str) -> bool:
        return any(rule.field == field for rule in self._rules)

    def apply(self, record: Any) -> dict[str, Any]:
        """The record under an event's names, without its nulls. Raises ValueError."""
        if not isinstance(record, dict):
            raise ValueError(f"it holds a {type(record).__name__} in place of a record with fields")
        self._records += 1
        event = {k: v for k, v in record.items() if v is not None and k not in self._replaced}
        for rule in self._rules:
            if (value := _at(record, rule.path)) is None:
                continue
            self._unmatched.discard(rule.text)
            if rule.pair:
                value = _pairs(value, rule.text, *rule.pair, needs_values=rule.field == "bids")
            if rule.divisor:
                value = _divided(value, rule.text, rule.divisor)
            if rule.entry:
                if not isinstance(others := event.get(rule.field, {}), dict):
                    raise ValueError(f"{rule.text}: {rule.field} is not a map")
                value = others | {rule.entry: value}
            event[rule.field] = value
        for name in _BY_CAMPAIGN:
            if isinstance(table := event.get(name), dict):
                event[name] = {k: v for k, v in table.items() if v is not None and v == v}
        is_our_schema = "attrs" in record or "no_bids" in record  # even where they are not set
        return _with_own(event, NESTED_ONLY if is_our_schema else self._promoted)

    def warning(self) -> str | None:
        """A misspelt name would otherwise drop a floor or a frequency cap in silence."""
        if not (self._records and self._unmatched):
            return None
        rules = ", ".join(sorted(self._unmatched))
        return f"none of {self._records:,} records has a value for {rules}: is it misspelt?"


def to_json(event: dict[str, Any]) -> bytes:
    text = _encode(event)
    if len(text) > MAX_RECORD_BYTES:
        raise TooLargeError(
            f"as JSON the record has {len(text):,} bytes; the limit is {MAX_RECORD_BYTES:,}"
        )
    # JSON writes infinity as null, which would turn such a floor into no floor.
    return _encode(_finite(event)) if b"null" in text else text


def _with_own(event: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """So that these fields are read as adalloc's, and not as the attributes of a flat event."""
    if has_tables(event) or event.keys().isdisjoint(names):
        return event
    own = {name: event.pop(name) for name in (*names, "no_bids") if name in event}
    return {"attrs": {}} | in_own_form(event) | own


def _rule(text: str) -> FieldRule:
    if not (parts := _RULE.fullmatch(text)):
        raise _wrong(text, "write it like id=request_id or bids=offers[campaign:price]/1000")
    field, _, entry = parts["field"].partition(".")
    if field not in Event.__struct_fields__ or (entry and field not in _MAPS):
        choices = ", ".join([*Event.__struct_fields__, *(f"{each}.NAME" for each in _MAPS)])
        raise _wrong(text, f"the left side must be one of {choices}")
    if parts["key"] and (entry or field not in _MAPS):
        raise _wrong(text, "only bids and attrs can be made from a list")
    if parts["divisor"] and field not in _AMOUNTS:
        raise _wrong(text, "only bids and floor can be divided, with floor_cpc and passback")
    path, key, value = (tuple((parts[each] or "").split(".")) for each in ("path", "key", "value"))
    pair = (key, value) if parts["key"] else None
    return FieldRule(text, field, entry, path, pair, int(parts["divisor"] or 0) or None)


def _wrong(rule: str, cause: str) -> InputError:
    return InputError(f"ADALLOC_SCHEMA_FIELDS has the rule {rule!r}: {cause}")


def _at(value: Any, path: Path) -> Any:
    for name in path:
        value = value.get(name) if isinstance(value, dict) else None
    return value


def _lacks(value: Any, path: Path) -> bool:
    """Whether the path names a field that is not there. One that holds a null is there."""
    if value is None or not path:
        return False
    return not isinstance(value, dict) or path[0] not in value or _lacks(value[path[0]], path[1:])


def _pairs(items: Any, rule: str, key: Path, value: Path, needs_values: bool) -> dict[str, Any]:
    if not isinstance(items, list):
        raise ValueError(f"{rule}: the field is not a list")
    pairs: dict[str, Any] = {}
    for item in items:
        if (name := _at(item, key)) is None:
            raise ValueError(f"{rule}: an item has no {'.'.join(key)}")
        if str(name) in pairs:
            raise ValueError(f"{rule}: two items have the name {str(name)[:80]!r}")
        if needs_values and _lacks(item, value):  # a misspelt name must not pass for null bids
            raise ValueError(f"{rule}: an item has no {'.'.join(value)}")
        pairs[str(name)] = _at(item, value)
    return pairs


def _divided(amount: Any, rule: str, divisor: int) -> Any:
    if amount is None:
        return None
    if isinstance(amount, dict):
        return {name: _divided(each, rule, divisor) for name, each in amount.items()}
    try:
        if type(amount) in (int, float, Decimal, str):
            return float(amount) / divisor
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"{rule}: {str(amount)[:40]!r} is not an amount")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _finite(each) for name, each in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return str(value) if isinstance(value, float) and math.isinf(value) else value
