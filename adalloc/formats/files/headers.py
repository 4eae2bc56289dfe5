"""What a log's columns stand for, and whether they can make events."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

from adalloc.errors import InputError
from adalloc.formats.codecs.flat import Fields, field_of, flattened, has_tables, layout_of
from adalloc.formats.codecs.limits import TooLargeError
from adalloc.formats.files.lines import Reject
from adalloc.formats.files.stamps import DAY_COLUMNS
from adalloc.settings import Settings
from adalloc.text import quoted, squashed

log = logging.getLogger(__name__)

_PRICE = re.compile(r"(bid|max)?(amount|price|cpm|value)(micros|usd)?|bid(micros|usd)")
_FLOOR = re.compile(r"\w*floor\w*|reserve(price)?")


class Reading(NamedTuple):
    """How to read one file's rows."""

    name: str
    partition: dict[str, str]
    mapping: dict[str, str]  # the file's name for each of adalloc's
    settings: Settings
    needs_times: bool
    reject: Reject


def check_header(headers: Sequence[str], name: str) -> None:
    for header, count in Counter(filter(None, headers)).items():
        if count > 1:
            raise InputError(f"{name}: {count} columns are named {quoted(header)}")


def mapped(row: Fields, reading: Reading) -> Fields:
    """A field that the user maps is no longer what its own name says."""
    partition = {k: v for k, v in reading.partition.items() if field_of(k) not in ("id", "ts")}
    row = partition | row
    if partition and has_tables(row) and isinstance(row.get("attrs"), dict):
        row["attrs"] = partition | row["attrs"]
    found = {ours: _value_at(row, theirs) for ours, theirs in reading.mapping.items()}
    found = {ours: value for ours, value in found.items() if value is not ...}
    used = set(reading.mapping.values())
    kept = {f"attrs.{k}" if k in found else k: v for k, v in row.items() if k not in used}
    return kept | found


def _value_at(value: Any, path: str) -> Any:
    """Ellipsis if there is none."""
    if not isinstance(value, dict):
        return ...
    name, _, rest = path.partition(".")
    return value[path] if path in value else _value_at(value.get(name), rest)


def fields_given(first: list[Fields], reading: Reading, is_table: bool) -> set[str]:
    """Raises InputError if the rows cannot be events, or can be read in two ways."""
    names = tuple(dict.fromkeys(chain.from_iterable(map(_flat_names, first))))
    listed = f"it has {', '.join(name[:40] for name in names[:40])}"
    for ours, theirs in reading.mapping.items():
        if not any(ours in row for row in first):
            missing = f"{reading.name} has no {quoted(theirs)} to give {ours}; {listed}"
            if is_table:
                raise InputError(missing)
            log.warning("%s in its first rows", missing)
    try:
        layout = layout_of(names)
    except ValueError as error:
        raise InputError(f"{reading.name}: {error}") from None
    given = set(layout.fields)
    others = {squashed(name): name for name in layout.attrs.values()}
    if not others.keys().isdisjoint(DAY_COLUMNS):
        given.add("ts")
    if reading.needs_times and "ts" not in given:
        if is_table:
            raise InputError(f"{reading.name} has no time column; {listed}: give --fields ts=NAME")
        advice = "each object must be one event; give --fields ts=NAME"
        log.warning("%s has no time in its first rows; %s: %s", reading.name, listed, advice)
    if "bid" in given and "id" not in given:
        raise InputError(
            f"{reading.name} has a row per bid, but no id to tell which bids are for one event; "
            f"{listed}: give --fields id=NAME"
        )
    price = next(filter(_PRICE.fullmatch, others), None)
    if not (layout.bids or given & {"bids", "bid"}) and (is_table or "id" not in names):
        if "bid" in others:
            raise _half_a_bid(reading, "campaign=NAME", others["bid"])
        if price and (campaign := others.get("campaign") or others.get("campaignid")):
            raise _half_a_bid(reading, f"bid={others[price]}", campaign)
    if "floor" not in given and (floor := next(filter(_FLOOR.fullmatch, others), None)):
        column = others[floor]
        advice = f"give --fields floor={column}, or floor_cpm={column} if it is for a thousand"
        log.warning("%s: %r is only an attribute; for a floor, %s", reading.name, column, advice)
    return given


def _flat_names(row: Fields) -> Iterable[str]:
    try:
        return flattened(row)
    except TooLargeError:  # the row is rejected, with its line, when it is read
        return ()


def _half_a_bid(reading: Reading, pair: str, column: str) -> InputError:
    return InputError(
        f"{reading.name}: a log with a row per bid needs both a campaign and a bid column. Give "
        f"--fields {pair}, or to leave prices to the campaigns, attrs.{column}={column}"
    )
