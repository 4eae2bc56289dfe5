"""GET /v1/delivery: what each campaign was billed on each of its local dates, as JSON or CSV."""

import csv
import io
from collections.abc import Iterator
from datetime import date

import msgspec
import numpy as np
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.http import as_json
from adalloc.engine.billing.expected import open_holds
from adalloc.formats.files.cells import spreadsheet_safe
from adalloc.ledger.redis.access import Access
from adalloc.ledger.redis.ledger import read_snapshot, table_names
from adalloc.model.accounts import campaign_account
from adalloc.model.counters import IMPRESSIONS, MONEY, Billing
from adalloc.model.document import Document
from adalloc.model.ledger import Ledger, billing_table, day_table
from adalloc.model.periods import BEGINNING
from adalloc.text import quoted


class Delivered(msgspec.Struct, gc=False):
    """One campaign on one date. Spend, impressions and clicks are what was billed."""

    campaign: str
    name: str | None
    day: str
    spend_micros: int
    impressions: int
    clicks: int
    held_micros: int
    unbilled_micros: int


def report(access: Access, request: Request, _: bytes) -> Response:
    given, store = request.query_params, access.store
    if unknown := sorted(given.keys() - {"from", "to", "campaign", "format"}):
        raise HTTPException(
            400, f"{quoted(unknown[0])} is not one of from, to, campaign and format"
        )
    first, last = _date(request, "from") or date.min, _date(request, "to") or date.max
    if last < first:
        raise HTTPException(400, f"to: {last} is before {first}")
    accepted = "csv" if "text/csv" in request.headers.get("accept", "") else "json"
    if (form := given.get("format", accepted)) not in ("csv", "json"):
        raise HTTPException(400, f"format: {quoted(form)} is not csv or json")

    kept = {each.day for each in table_names(store) if each.is_dated and not each.is_span}
    days = sorted(day for day in kept if first <= day <= last)
    snapshot = read_snapshot(store, [*map(day_table, days), *map(billing_table, days)])
    if "from" in given and snapshot.closed != BEGINNING and first < min(kept):
        raise HTTPException(400, f"from: the ledger goes back only to {min(kept)}")
    document = access.document()
    wanted = set(given.getlist("campaign"))
    seen = set(document.accounts) if access.user.sees_all else document.own_accounts()
    if missing := sorted(each for each in wanted if campaign_account(each) not in seen):
        raise HTTPException(404, f"there has never been a campaign {quoted(missing[0])}")
    every = _delivered(snapshot.ledger, days, document)
    found = (each for each in every if campaign_account(each.campaign) in seen)
    rows = [each for each in found if not wanted or each.campaign in wanted]
    return _as_csv(rows) if form == "csv" else as_json({"delivery": rows})


def _date(request: Request, name: str) -> date | None:
    try:
        return (
            None if (text := request.query_params.get(name)) is None else date.fromisoformat(text)
        )
    except ValueError:
        raise HTTPException(400, f"{name}: {quoted(text)} is not a date like 2026-03-04") from None


def _delivered(ledger: Ledger, days: list[date], document: Document) -> Iterator[Delivered]:
    """Yield each row that has anything to show, for removed campaigns too."""
    names = {each.id: each.name for each in document.campaigns}
    accounts, prefix = document.accounts, campaign_account("")
    for day in days:
        billed, billing = (
            ledger.table(name, len(accounts))[: len(accounts)]
            for name in (day_table(day), billing_table(day))
        )
        own = billed[:, MONEY], billed[:, IMPRESSIONS], billing[:, Billing.CLICKS]
        figures = np.column_stack(
            [*own, open_holds(billing)[:, MONEY], billing[:, Billing.UNBILLED_MONEY]]
        )
        for row in np.flatnonzero(figures.any(axis=1)).tolist():
            if accounts[row].startswith(prefix):
                campaign = accounts[row].removeprefix(prefix)
                yield Delivered(campaign, names.get(campaign), str(day), *figures[row].tolist())


def _as_csv(rows: list[Delivered]) -> Response:
    writer = csv.writer(text := io.StringIO(newline=""))
    writer.writerow(Delivered.__struct_fields__)
    for campaign, name, *figures in map(msgspec.structs.astuple, rows):
        writer.writerow([spreadsheet_safe(campaign), spreadsheet_safe(name or ""), *figures])
    return Response(text.getvalue(), media_type="text/csv")
