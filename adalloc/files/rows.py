"""Events from the rows of a table, which has a row per event or a row per bid."""

import re
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import msgspec

from adalloc.codecs.base import describe
from adalloc.codecs.events import event_from
from adalloc.errors import InputError
from adalloc.files.cells import quoted, refuse_abbreviated
from adalloc.files.columns import squashed
from adalloc.files.dates import Dates
from adalloc.files.lines import CHUNK_RECORDS, Chunk, Reject
from adalloc.files.numbers import Numbers
from adalloc.files.values import price_table
from adalloc.model.event import MAX_BIDS

Row = tuple[int, Sequence[Any]]
"""A row's number and cells. A blank cell is None or ""."""
Rows = Iterable[Row]

_ROLES = {
    **dict.fromkeys(("id", "eventid", "impressionid"), "id"),
    **dict.fromkeys(("ts", "timestamp", "time", "eventtime"), "ts"),
    **dict.fromkeys(("user", "userid"), "user"),
    **dict.fromkeys(("campaign", "campaignid"), "campaign"),
    **{name: name for name in ("bid", "bids", "attrs", "floor", "prediction")},
}
_PREFIXED = re.compile(r"(?:(bids?[.:]|bids_)|attrs?[.:_])(.+)", re.IGNORECASE)
_SPREADSHEET_TIME = re.compile(r"(?!\d{4}-\d\d-\d\d).{6,30}\s\d\d?:\d\d")
_SERIAL_DAYS = re.compile(r"[45]\d{4}(?:[.,]\d+)?")  # 2009 to 2064, as spreadsheets count days
_NOT_VALID = (ValueError, TypeError, RecursionError, msgspec.DecodeError)
_OPEN_EVENTS = 4096  # how far apart the rows of one event may be

_Fields = dict[str, Any]


def role_of(header: str) -> str | None:
    return _ROLES.get(squashed(header))


class Layout:
    """What each column of a log holds. One that is no field of an event is an attribute."""

    def __init__(self, headers: Sequence[str], name: str) -> None:
        self._name = name
        self._fields: dict[str, int] = {}
        self._bids: dict[str, int] = {}
        self._attributes: dict[str, int] = {}
        for index, header in enumerate(headers):
            if prefixed := _PREFIXED.fullmatch(header):
                columns, key = self._bids if prefixed[1] else self._attributes, prefixed[2]
            elif role := role_of(header):
                columns, key = self._fields, role
            else:
                columns, key = self._attributes, header
            if key and columns.setdefault(key, index) != index:
                both = f"{quoted(headers[columns[key]])} and {quoted(header)}"
                raise InputError(f"{name}: columns {both} both give {key}")
        if "id" not in self._fields:
            raise InputError(f"{name} has no id column, only {quoted(', '.join(headers))}")
        self.per_bid = "bid" in self._fields
        if self.per_bid != ("campaign" in self._fields):
            raise InputError(
                f"{name}: a log with a row per bid needs both a campaign and a bid column; "
                "name an attribute attrs.campaign or attrs.bid"
            )

    def chunks(self, rows: Rows, reject: Reject) -> Iterator[Chunk]:
        """The valid events, as JSON records."""
        rows = self._unless_serial_days(iter(rows))
        events = self._by_bid(rows, reject) if self.per_bid else self._by_event(rows, reject)
        records, lines = [], []
        for line, fields in events:
            try:
                records.append(msgspec.json.encode(event_from(fields)))
                lines.append(line)
            except _NOT_VALID as error:
                reject(line, describe(error))
            if len(records) == CHUNK_RECORDS:
                yield Chunk(records, lines)
                records, lines = [], []
        if records:
            yield Chunk(records, lines)

    def _unless_serial_days(self, rows: Iterator[Row]) -> Rows:
        """Taken for Unix time, a spreadsheet's count of days would put a whole log in 1970."""
        for line, cells in islice(rows, 1):
            if _SERIAL_DAYS.fullmatch(stamp := str(_filled(self._fields, cells).get("ts"))):
                raise InputError(
                    f"{self._name}:{line}: ts {stamp} looks like a spreadsheet's count of days: "
                    "format the column as a date and time"
                )
            yield line, cells
        yield from rows

    def _by_event(self, rows: Rows, reject: Reject) -> Iterator[tuple[int, _Fields]]:
        for line, cells in rows:
            try:
                fields = self._event(cells)
            except _NOT_VALID as error:
                reject(line, describe(error))
            else:
                yield line, fields

    def _by_bid(self, rows: Rows, reject: Reject) -> Iterator[tuple[int, _Fields]]:
        """An event's first row gives all but its bids. As in JSON, one bad bid spoils the event."""
        recent: OrderedDict[str, tuple[int, _Fields]] = OrderedDict()
        for line, cells in rows:
            key = str(cells[self._fields["id"]])
            is_new = key not in recent
            _, event = recent.setdefault(key, (line, {}))
            try:
                if is_new:
                    event.update({"bids": {}} | self._event(cells))
                self._add_bid(event.get("bids", {}), cells)
            except _NOT_VALID as error:
                reject(line, f"{describe(error)}; event {quoted(key)} is left out")
                event.clear()
            if len(recent) > _OPEN_EVENTS and (oldest := recent.popitem(last=False)[1])[1]:
                yield oldest
        yield from (each for each in recent.values() if each[1])

    def _add_bid(self, bids: _Fields, cells: Sequence[Any]) -> None:
        given = _filled(self._fields, cells)
        if "id" not in given:
            raise ValueError("the id is missing")
        if ("campaign" in given) != ("bid" in given):
            raise ValueError("a bid needs both a campaign and an amount")
        if "bid" in given:
            campaign = str(given["campaign"])
            if campaign in bids:
                raise ValueError(f"campaign {quoted(campaign)} bids twice")
            if len(bids) == MAX_BIDS:
                raise ValueError(f"there are more than {MAX_BIDS} bids")
            bids[campaign] = _amount(given["bid"])

    def _event(self, cells: Sequence[Any]) -> _Fields:
        fields = _filled(self._fields, cells)
        for name in ("id", "ts", "user"):
            if isinstance(fields.get(name), str):
                refuse_abbreviated(fields[name])
        if isinstance(fields.get("ts"), str) and _SPREADSHEET_TIME.match(fields["ts"]):
            fields["ts"] = Dates().read(fields["ts"])
        if "floor" in fields:
            fields["floor"] = _amount(fields["floor"])
        if "bids" in fields or self._bids:
            prices = price_table(_pairs(fields.get("bids", {}))) | _filled(self._bids, cells)
            fields["bids"] = {
                str(name): _amount(price) for name, price in prices.items() if price is not None
            }
        attributes = {name: _several(v) for name, v in _filled(self._attributes, cells).items()}
        if attributes := _attribute_table(fields.pop("attrs", {})) | attributes:
            fields["attrs"] = attributes
        return fields


def _filled(columns: dict[str, int], cells: Sequence[Any]) -> _Fields:
    return {name: cells[at] for name, at in columns.items() if cells[at] not in (None, "")}


def _amount(value: Any) -> float:
    amount = None
    if type(value) in (float, int, str):
        with suppress(ValueError):
            amount = float(value)
    if amount is None:
        amount = float(Numbers().unit_price(value))
    if not 0 <= amount < float("inf"):
        raise ValueError(f"{quoted(value)} is not a price")
    return amount


def _pairs(value: Any) -> Any:
    """Parquet holds a table as a struct, as a map, or as a list of structs of two fields."""
    if not isinstance(value, list):
        return value
    pairs = (each.values() if isinstance(each, dict) else each for each in value)
    return dict(sorted(pair, key=lambda part: not isinstance(part, str)) for pair in pairs)


def _attribute_table(value: Any) -> _Fields:
    table = msgspec.json.decode(value) if isinstance(value, str) else _pairs(value)
    if not isinstance(table, dict):
        raise ValueError(f"attrs {quoted(value)} is not an object")
    return {name: each for name, each in table.items() if each is not None}


def _several(value: Any) -> Any:
    if isinstance(value, str):
        return [each.strip() for each in value.split("|")] if "|" in value else value
    return msgspec.to_builtins(value)  # dates and decimals become text
