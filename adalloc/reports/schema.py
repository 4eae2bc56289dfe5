"""The tables of facts.

`decisions`, `charges`, `sales` and `rollups` share their dimensions and measures, and every measure
adds up, so any report is one sum over either the first three or the last.
"""

from collections.abc import Iterable
from typing import Literal

import pyarrow as pa

FACTS_FORMAT = 1

Table = Literal["decisions", "charges", "sales", "rollups", "changes"]
RAW: tuple[Table, ...] = ("decisions", "charges", "sales")

DIMENSIONS = {
    "ts": pa.int64(),  # of the event; null if that was not believed
    "day": pa.date32(),
    "advertiser_day": pa.date32(),
    "advertiser": pa.string(),
    "campaign": pa.string(),
    "ad": pa.string(),
    "product": pa.string(),
    "slot": pa.int32(),
    "reason": pa.string(),
}
MEASURES = (
    "wins",
    "impressions",
    "clicks",
    "spend_micros",
    "orders",
    "sales_micros",
    "requests",
    "unbilled_micros",
    "halo_orders",
    "halo_sales_micros",
)
_ORIGIN = {
    "source": pa.string(),
    "epoch": pa.int64(),
    "offset": pa.int64(),
    # These join a charge to its decision.
    "hold_source": pa.string(),
    "hold": pa.int64(),
    "click": pa.int64(),  # joins a sale to its click's charge
    "sale": pa.string(),
}
# What tells a row from every other, and so from its repeats.
KEYS: dict[Table, list[str]] = {
    "decisions": ["offset", "source", "epoch", "slot"],
    "charges": ["offset", "source", "epoch"],
    "sales": ["sale"],
}

ROLLUPS = pa.schema(DIMENSIONS | dict.fromkeys(MEASURES, pa.int64()))
ROWS = pa.schema([*ROLLUPS, *_ORIGIN.items()])
CHANGES = pa.schema(
    {
        "id": pa.int64(),
        "ts": pa.int64(),
        "kind": pa.string(),
        "record": pa.string(),
        "is_removed": pa.bool_(),
        "name": pa.string(),
        "timezone": pa.string(),
        # Of a campaign.
        "advertiser": pa.string(),
        "is_paused": pa.bool_(),
        "flight_start": pa.int64(),
        "flight_end": pa.int64(),
        "weekdays": pa.list_(pa.int8()),
        "daily_impressions": pa.int64(),
        "total_impressions": pa.int64(),
        "penalty_micros": pa.int64(),
        # Of an advertiser, if the change switches prepayment.
        "is_prepaid": pa.bool_(),
        "billed_micros": pa.int64(),
        # Of a credit.
        "reference": pa.string(),
        "amount_micros": pa.int64(),
    }
)

_ATTRIBUTE = "attr_"


def attribute_column(name: str) -> str:
    """Name an attribute's column in small letters, since SQL engines ignore a name's case."""
    return _ATTRIBUTE + name.lower()


def attributes_in(columns: Iterable[str]) -> dict[str, str]:
    """Map each attribute that these columns hold to its column."""
    return {each.removeprefix(_ATTRIBUTE): each for each in columns if each.startswith(_ATTRIBUTE)}
