"""Events whose fields lie side by side under other systems' names, as in a row of a table."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from adalloc.formats.codecs.limits import MAX_PREFIX_CHARACTERS, TooLargeError
from adalloc.model.event import NESTED_ONLY
from adalloc.text import quoted, squashed

Fields = dict[str, Any]

_ALIASES = {
    **dict.fromkeys(("id", "eventid", "impressionid"), "id"),
    **dict.fromkeys(("ts", "timestamp", "time", "eventtime"), "ts"),
    **dict.fromkeys(("user", "userid"), "user"),
    **dict.fromkeys(("campaign", "campaignid"), "campaign"),
    **{name: name for name in ("bid", "bids", "attrs", "floor", "prediction", "slots")},
}
# These are attributes. The first that is present also gives the field, if nothing else does.
_STAND_INS = {
    "id": ("impid", "eventuuid", "requestid", "auctionid"),
    "ts": (
        *("eventtimestamp", "eventts", "eventdatetime", "datetime", "impressiontime", "occurredat"),
        *("timestamputc", "timeutc", "timestampms", "tsms", "timestampmillis", "timestampmicros"),
        *("timestampus", "timestampns", "unixtime", "epoch", "timeiso8601", "timelocal", "msec"),
        *("tsseconds", "timestampseconds", "derivedtstamp", "collectortstamp"),
    ),
    "user": ("uid", "userpseudoid", "visitorid", "cookieid"),
}
_PREFIXED = re.compile(r"(?:(bids?[.:]|bids_)|attrs?[.:_])(.+)", re.IGNORECASE | re.DOTALL)
_TABLES = ("bids", "attrs")
_OBJECTS = ("ctr", "outcome", "terms")
_TYPES_OF: dict[str, tuple[type, ...]] = {"products": (list, tuple), "quality": (dict,)}
# What is worked out from names is cached, and a cache must not fill with a stream's largest ones.
LONGEST_CACHED_NAME = 256
_LARGEST_CACHED_LAYOUT = 16_384  # characters of all its names

# An id or an attribute can well be NA or None, so fewer words mean that it is blank.
NULL = frozenset(("", "NULL", "null", "\\N", "\\\\N", "[NULL]", "(NULL)", "(null)", "<null>"))
NULL_OR_KIN = NULL | {"Null", "NONE", "None", "none", "nil", "undefined", "-", "--", "NaT"}
NULL_OR_KIN |= {"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "(not set)"}
NULL_OR_KIN |= {"00000000-0000-0000-0000-000000000000"}  # a device that may not be tracked


class Layout(NamedTuple):
    """The name that gives each field, each campaign's bid and each attribute."""

    fields: dict[str, str]
    bids: dict[str, str]
    attrs: dict[str, str]


def field_of(name: str) -> str | None:
    """The field that a name may stand for."""
    return _field_of(name) if len(name) <= LONGEST_CACHED_NAME else None


@lru_cache(maxsize=4096)
def _field_of(name: str) -> str | None:
    word = squashed(name)
    return _ALIASES.get(word) or next((f for f in _STAND_INS if word in _STAND_INS[f]), None)


def layout_of(names: tuple[str, ...]) -> Layout:
    """A field's own name beats its aliases. Raises ValueError if two names have an equal claim."""
    is_small = len("".join(names)) <= _LARGEST_CACHED_LAYOUT
    return (_small_layout_of if is_small else _large_layout_of)(names)


def _layout_of(names: tuple[str, ...]) -> Layout:
    found = Layout({}, {}, {})
    words = {squashed(name): name for name in names}
    is_bid = "bid" in words and ("campaign" in words or "campaignid" in words)
    for name in filter(None, names):
        field = _ALIASES.get(squashed(name))
        rival = field and (field if field in names else words.get(field, name))
        if prefixed := _PREFIXED.fullmatch(name):
            table, key = found.bids if prefixed[1] else found.attrs, prefixed[2]
        elif field and rival == name and (is_bid or field not in ("campaign", "bid")):
            table, key = found.fields, field
        else:
            table, key = found.attrs, name
        if table.setdefault(key, name) != name:
            raise ValueError(
                f"{quoted(table[key])} and {quoted(name)} both give {key}: "
                f"choose one, as in --fields {key}={name[:40]}"
            )
    for field, stand_ins in _STAND_INS.items():
        if word := next((each for each in stand_ins if each in words), None):
            found.fields.setdefault(field, words[word])
    return found


_small_layout_of, _large_layout_of = lru_cache(256)(_layout_of), lru_cache(2)(_layout_of)


def in_own_form(record: Fields) -> Fields:
    """A JSON object as an event. One that has adalloc's tables gets no attributes but its own."""
    names = (*_OBJECTS, *NESTED_ONLY) if has_tables(record) else _OBJECTS
    own = {name: record[name] for name in names if is_ours(name, record.get(name))}
    return _in_own_form({k: v for k, v in record.items() if k not in own} if own else record) | own


def is_ours(field: str, value: object) -> bool:
    """Other systems use some of the same names for other things, as in `"outcome": "won"`."""
    if field in _OBJECTS:
        return isinstance(value, dict) and (field != "terms" or "request" in value)
    if field == "consent":
        return str(value).lower() in ("true", "false", "1", "0")
    if field in NESTED_ONLY:
        is_table = field == "products" and isinstance(value, list) and dict in map(type, value)
        return type(value) in _TYPES_OF.get(field, (int, float)) and not is_table
    return field != "slots" or type(value) in (int, float) or str(value).strip().isdigit()


def _in_own_form(record: Fields) -> Fields:
    if not has_tables(record):
        flat = flattened(record)
        user = layout_of(tuple(flat)).fields.get("user")
        # Attributes are sampled as they are, so no name for a user may stay among them.
        names = {name: "user" if name == user else name for name in flat}
        return nested({names[k]: v for k, v in flat.items() if k == user or field_of(k) != "user"})
    aliases = {name: value for name, value in record.items() if field_of(name)}
    given = {field: aliases[name] for field, name in layout_of(tuple(aliases)).fields.items()}
    return {field: v for field, v in given.items() if field in record or not is_blank(v)}


def has_tables(record: Fields) -> bool:
    return "id" in record and (record.get("bids"), record.get("attrs")) != (None, None)


def nested(flat: Fields) -> Fields:
    """The fields under adalloc's names, with all others among `attrs`, and without the blanks."""
    layout = layout_of(tuple(flat))
    fields = {
        field: flat[name]
        for field, name in layout.fields.items()
        if not is_blank(flat[name], NULL if field in ("id", "ts", "campaign") else NULL_OR_KIN)
    }
    if layout.bids:
        bids = {key: flat[name] for key, name in layout.bids.items() if not is_blank(flat[name])}
        fields["bids"] = _joined(fields.get("bids", {}), bids)
    attrs = {key: flat[at] for key, at in layout.attrs.items() if not is_blank(flat[at], NULL)}
    if attrs:
        fields["attrs"] = _joined(fields.get("attrs", {}), attrs)
    return fields


def flattened(fields: Fields) -> Fields:
    """`{"geo": {"country": "DE"}}` becomes `{"geo.country": "DE"}`. Raises TooLargeError."""
    if {dict, list}.isdisjoint(map(type, fields.values())):
        return fields
    flat: Fields = {}
    paths = _Paths()
    for name, value in fields.items():
        flat.update([(name, value)] if field_of(name) in _TABLES else _leaves(name, value, paths))
    return flat


def is_blank(value: object, words: frozenset[str] = NULL_OR_KIN) -> bool:
    return value in words if type(value) is str else value is None or value != value


def _joined(table: object, more: Fields) -> Fields:
    if not isinstance(table, dict):
        raise ValueError(f"{quoted(table)} is not an object")
    return table | more


class _Paths(dict[tuple[str, object], str]):
    """One record's dotted names, by parent and key. The items of a list share theirs."""

    prefix_characters = 0

    def __missing__(self, parts: tuple[str, object]) -> str:
        parent, key = parts
        self.prefix_characters += len(parent)
        if self.prefix_characters > MAX_PREFIX_CHARACTERS:
            raise TooLargeError(
                f"flattening would add over {MAX_PREFIX_CHARACTERS:,} characters to the names of "
                f"nested fields, such as those in {quoted(parent)}"
            )
        self[parts] = path = f"{parent}.{key}"
        return path


def _leaves(name: str, value: Any, paths: _Paths) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, each in value.items():  # MongoDB wraps a value, as in {"$date": ...}
            yield from _leaves(name if str(key).startswith("$") else paths[name, key], each, paths)
    elif isinstance(value, list) and any(isinstance(each, dict | list) for each in value):
        lists: dict[str, list[Any]] = {}
        for each in value:
            for key, leaf in _leaves(name, each, paths):
                lists.setdefault(key, []).extend(leaf if isinstance(leaf, list) else [leaf])
        yield from lists.items()
    else:
        yield name, value
