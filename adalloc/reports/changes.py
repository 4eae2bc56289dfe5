"""What invoices need to know of campaigns, advertisers and credits, as they were at each time."""

from collections.abc import Iterable
from typing import Literal

import msgspec
import pyarrow as pa

from adalloc.model.campaign import Campaign
from adalloc.model.history import Change, campaign_from
from adalloc.model.money import per_impression
from adalloc.model.periods import BEGINNING, FOREVER
from adalloc.reports import sql
from adalloc.reports.reader import Facts
from adalloc.reports.schema import CHANGES


class ChangeRow(msgspec.Struct, kw_only=True):
    """A row of `schema.CHANGES`: one record as a change left it."""

    id: int
    ts: int
    kind: Literal["campaign", "advertiser", "credit"]
    record: str  # the campaign's id, or else the advertiser's
    is_removed: bool = False
    name: str | None = None
    timezone: str | None = None
    advertiser: str | None = None
    is_paused: bool | None = None
    flight_start: int | None = None
    flight_end: int | None = None
    weekdays: list[int] | None = None
    daily_impressions: int | None = None
    total_impressions: int | None = None
    penalty_micros: int | None = None  # for each impression short of the goal
    is_prepaid: bool | None = None
    billed_micros: int | None = None
    reference: str | None = None
    amount_micros: int | None = None


def campaign_row(number: int, ts: int, campaign: Campaign) -> ChangeRow:
    start, end = campaign.flight
    return ChangeRow(
        id=number,
        ts=ts,
        kind="campaign",
        record=campaign.id,
        name=campaign.name,
        timezone=campaign.timezone,
        advertiser=campaign.advertiser,
        is_paused=campaign.status == "paused",
        flight_start=None if start == BEGINNING else start,
        flight_end=None if end == FOREVER else end,
        weekdays=list(campaign.targeting.weekdays) or None,
        daily_impressions=campaign.daily_impressions,
        total_impressions=campaign.total_impressions,
        penalty_micros=per_impression(campaign.penalty_cpm_micros or 0),
    )


def change_row(change: Change) -> ChangeRow | None:
    """Return the change as a row, or None if it only reorders the campaigns."""
    if change.kind == "order" or change.kind == "product":
        return None
    if change.kind == "campaign" and (campaign := campaign_from(change.after)):
        return campaign_row(change.id, change.ts, campaign)
    row = ChangeRow(id=change.id, ts=change.ts, kind=change.kind, record=change.record)
    if change.after is None:
        row.is_removed = True
    elif credit := change.credit:
        row.reference, row.amount_micros = credit.reference, credit.amount_micros
    else:
        row.name, row.timezone = change.after.get("name"), change.after.get("timezone")
        if isinstance(change.billed_micros, int):
            row.is_prepaid, row.billed_micros = change.switches_to, change.billed_micros
    return row


def change_table(rows: Iterable[ChangeRow]) -> pa.Table:
    return pa.Table.from_pylist(list(map(msgspec.structs.asdict, rows)), CHANGES)


def read_changes(facts: Facts) -> list[ChangeRow]:
    """Return every recorded change, the oldest first."""
    columns = ", ".join(map(sql.column, CHANGES.names))
    found = facts.select(
        f"SELECT {columns} FROM {sql.FILES} ORDER BY id", facts.manifest.files_of("changes")
    )
    return [ChangeRow(**dict(zip(CHANGES.names, each, strict=True))) for each in found]
