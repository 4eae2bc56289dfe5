"""Published records as rows of facts: decisions, charges and the sales that purchases credit.

The structs here name only the fields that facts keep, so a record may gain others.
"""

from collections.abc import Mapping, Sequence
from datetime import date
from hashlib import blake2b
from operator import attrgetter
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import Meta, Struct

from adalloc.engine.billing.holds import tracking_source
from adalloc.engine.billing.tokens import hold_numbers
from adalloc.errors import AdallocError
from adalloc.model.decision import DECISION_FORMAT, Reason
from adalloc.model.history import Change
from adalloc.model.notice import CHARGE_FORMAT
from adalloc.model.periods import day_start
from adalloc.reports.schema import MEASURES, ROWS, attribute_column
from adalloc.settings.reports import ATTRIBUTE_NAME

Whole = Annotated[int, Meta(gt=-(2**62), lt=2**62)]
Small = Annotated[int, Meta(ge=0, lt=2**30)]
Time = Annotated[int, Meta(ge=0, lt=day_start(date(9999, 1, 1), "UTC"))]

_NOT_BELIEVED = pa.array([Reason.LATE.label, Reason.FUTURE.label])
_NOT_OURS = (msgspec.DecodeError, UnicodeError, RecursionError)


class DecisionRecord(Struct, tag_field="v", tag=DECISION_FORMAT, gc=False):
    """A record of the decisions topic."""

    campaign: str | None
    price_micros: Whole
    ts: Whole
    offset: Whole
    reason: str | None = None
    partition: Small | None = None
    source: str | None = None
    epoch: Whole = 0
    item: Small = 0
    day: date | None = None
    advertiser: str | None = None
    advertiser_day: date | None = None
    ad: str | None = None
    product: str | None = None
    token: str | None = None
    tracking_token: str | None = None
    attrs: dict[str, str] | None = None


class ChargeRecord(Struct, tag_field="v", tag=CHARGE_FORMAT, gc=False):
    """A record of the charges topic: what a notice billed or, if its type says so, a sale."""

    id: str
    type: str
    campaign: str
    ts: Time
    advertiser: str | None = None
    ad: str | None = None
    product: str | None = None
    # Of a notice.
    hold: Annotated[str, Meta(pattern=r":[0-9]{1,18}\Z")] | None = None
    partition: Small | None = None
    source: str | None = None
    epoch: Whole = 0
    offset: Whole = 0
    day: date | None = None
    advertiser_day: date | None = None
    billed_micros: Whole = 0
    unbilled_micros: Whole = 0
    impressions: Whole = 0
    clicks: Whole = 0
    # Of a sale.
    decision: str | None = None
    slot: Small | None = None
    sales_micros: Whole = 0
    orders: Whole = 0
    halo: bool = False


class _Versioned(Struct):
    v: int


Record = TypeVar("Record", DecisionRecord, ChargeRecord, Change)


def decoded(kind: type[Record], values: Sequence[Any], place: str) -> list[Record]:
    """Decode the records, leaving out those that are not adalloc's. One from a later adalloc is an
    error."""
    decode = msgspec.json.Decoder(kind).decode
    try:
        return list(map(decode, values))
    except (*_NOT_OURS, TypeError):
        found = []
    for value in filter(None, values):
        try:
            found.append(decode(value))
        except _NOT_OURS:
            if (version := _version_of(value)) > int(kind.__struct_config__.tag or 1):
                raise AdallocError(
                    f"{place} has a record of format {version}: upgrade adalloc"
                ) from None
    return found


def decision_rows(
    decisions: Sequence[DecisionRecord],
    holds: Sequence[int | None] | None = None,
    tracked: Sequence[tuple[str, int] | None] | None = None,
) -> pa.Table:
    """A win without a hold is billed at once. Holds' numbers are in the tokens, or else given.

    Such a win may have notices that only count. `tracked` has the hold that those will name.
    """
    if tracked is None:
        tracked = [_tracked_as(each) if each.tracking_token else None for each in decisions]
    if holds is None:
        holds = _hold_numbers(list(map(attrgetter("token"), decisions)))
    columns = _shared_columns(decisions) | _origin_columns(decisions)
    hold, reason = pa.array(holds, pa.int64()), _texts("reason", decisions)
    is_won = pc.is_valid(columns["campaign"])
    is_billed = pc.and_(is_won, pc.is_null(hold))
    columns |= {
        "ts": pc.if_else(pc.is_in(reason, _NOT_BELIEVED), None, columns["ts"]),
        "slot": pc.add(_numbers("item", decisions), 1),
        "reason": pc.fill_null(reason, Reason.SERVED.label),
        "requests": pa.repeat(1, len(decisions)),
        "wins": is_won,
        "impressions": is_billed,
        "spend_micros": pc.if_else(is_billed, _numbers("price_micros", decisions), 0),
        "hold_source": pc.if_else(pc.is_valid(hold), columns["source"], None),
        "hold": hold,
    }
    if any(tracked):
        for at, name in enumerate(("hold_source", "hold")):
            named = pa.array([each and each[at] for each in tracked], columns[name].type)
            columns[name] = pc.coalesce(columns[name], named)
    rows = _table(columns, len(decisions))
    attrs = list(map(attrgetter("attrs"), decisions))
    names = filter(ATTRIBUTE_NAME.fullmatch, set().union(*filter(None, attrs)))
    if kind := pa.struct([(name, pa.string()) for name in sorted(names)]):
        by_column: dict[str, list[pa.Array]] = {}
        for field, values in zip(kind, pa.array(attrs, kind).flatten(), strict=True):
            by_column.setdefault(attribute_column(field.name), []).append(values)
        for name, spellings in by_column.items():
            rows = rows.append_column(name, pc.coalesce(*spellings))
    return rows


def charge_rows(records: Sequence[ChargeRecord]) -> pa.Table:
    """Return a row for each record of a notice. Until a row is joined to its decision, `ts` is its
    hold's."""
    charges = [each for each in records if each.type != "sale" and each.hold]
    holds = [str(each.hold).rpartition(":") for each in charges]
    clicks = [_click_key(each.id) if each.type == "click" else None for each in charges]
    columns = _shared_columns(charges) | _origin_columns(charges, "notices-")
    columns |= {
        "reason": pa.repeat(Reason.SERVED.label, len(charges)),
        "impressions": _numbers("impressions", charges),
        "clicks": _numbers("clicks", charges),
        "spend_micros": _numbers("billed_micros", charges),
        "unbilled_micros": _numbers("unbilled_micros", charges),
        "hold_source": pa.array([source for source, _, _ in holds], pa.string()),
        "hold": pa.array([int(number) for _, _, number in holds], pa.int64()),
        "click": pa.array(clicks, pa.int64()),
    }
    return _table(columns, len(charges))


def sale_rows(records: Sequence[ChargeRecord]) -> pa.Table:
    """Return a row for each record that is a sale."""
    sales = [each for each in records if each.type == "sale"]
    is_halo = pa.array([each.halo for each in sales], pa.bool_())
    columns = _shared_columns(sales) | {
        "slot": _numbers("slot", sales),
        "reason": pa.repeat(Reason.SERVED.label, len(sales)),
        "click": pa.array([_click_key(each.decision or "") for each in sales], pa.int64()),
        "sale": _texts("id", sales),
    }
    for name in ("orders", "sales_micros"):
        amounts = _numbers(name, sales)
        columns[name] = pc.if_else(is_halo, 0, amounts)
        columns[f"halo_{name}"] = pc.if_else(is_halo, amounts, 0)
    return _table(columns, len(sales))


def stacked(tables: Sequence[pa.Table]) -> pa.Table:
    """Concatenate tables whose attribute columns may differ."""
    return pa.concat_tables([ROWS.empty_table(), *tables], promote_options="default")


def _version_of(value: bytes) -> int:
    try:
        return msgspec.json.decode(value, type=_Versioned).v
    except _NOT_OURS:
        return 0


def _hold_numbers(tokens: list[str | None]) -> list[int | None]:
    """A damaged token still says that nothing was billed yet. No charge will find it."""
    try:
        numbers = iter(hold_numbers(list(filter(None, tokens))))
    except (ValueError, msgspec.DecodeError):
        return [-1] if len(tokens) == 1 else [_hold_numbers([each])[0] for each in tokens]
    return [next(numbers) if each else None for each in tokens]


def _tracked_as(decision: DecisionRecord) -> tuple[str, int]:
    source = decision.source or decision.partition or 0
    return tracking_source(source, decision.epoch, decision.item), decision.offset


def _click_key(event_id: str) -> int:
    """An event's id is upstream's own text, and may have a user's in it, so it is not kept."""
    return int.from_bytes(blake2b(event_id.encode(), digest_size=8).digest(), signed=True)


def _shared_columns(records: Sequence[Any]) -> dict[str, pa.Array]:
    texts = {name: _texts(name, records) for name in ("advertiser", "campaign", "ad", "product")}
    return texts | {"ts": _numbers("ts", records)}


def _origin_columns(records: Sequence[Any], prefix: str = "") -> dict[str, pa.Array]:
    """Where the ledger counted each: at which place in which source, and on which dates."""
    partition = _numbers("partition", records).cast(pa.string())
    source = pc.coalesce(
        _texts("source", records), pc.binary_join_element_wise(prefix, partition, ""), prefix + "0"
    )
    columns = {name: _numbers(name, records) for name in ("epoch", "offset")}
    for name in ("day", "advertiser_day"):
        columns[name] = pa.array(list(map(attrgetter(name), records)), pa.date32())
    return columns | {"source": source}


def _table(columns: Mapping[str, pa.Array], count: int) -> pa.Table:
    zeros = pa.array(np.zeros(count, np.int64))
    filled = dict.fromkeys(MEASURES, zeros) | dict(columns)
    arrays = [filled.get(each.name, pa.nulls(count)).cast(each.type) for each in ROWS]
    return pa.table(arrays, schema=ROWS)


def _texts(field: str, records: Sequence[Any]) -> pa.Array:
    return pa.array(list(map(attrgetter(field), records)), pa.string())


def _numbers(field: str, records: Sequence[Any]) -> pa.Array:
    return pa.array(list(map(attrgetter(field), records)), pa.int64())
