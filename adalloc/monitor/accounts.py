"""The status of each campaign and advertiser, from the ledger's counters and the plan.

A campaign that is billed on notices is judged in wins, as `engine.billing.expected` plans it.
`as_billed` turns those figures back into the impressions or clicks that were booked.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from msgspec.structs import replace

from adalloc.engine.billing.expected import Expected, open_holds
from adalloc.model.arrays import Array, Ints
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.causes import Cause, Why, misses_target
from adalloc.model.counters import (
    DAILY_MONEY,
    IMPRESSIONS,
    MONEY,
    TOTAL_COUNTERS,
    TOTAL_MONEY,
    UNIT_NAMES,
    UNITS,
    Billing,
    Results,
)
from adalloc.model.ledger import BILLING, RESULTS, Ledger, LedgerTable, billing_table, results_table
from adalloc.model.money import MICROS, NO_LIMIT
from adalloc.model.periods import local_date, rfc3339
from adalloc.model.plan import Plan
from adalloc.monitor.chart import Chart, Line
from adalloc.monitor.evidence import ShortfallCauses
from adalloc.monitor.flights import flights_at
from adalloc.monitor.pace import delivery_at, judge, prices_at
from adalloc.monitor.status import AdvertiserStatus, CampaignStatus


def campaign_statuses(
    catalog: Catalog, used: Ints, plan: Plan | None, now: int, serving_since: int | None
) -> list[CampaignStatus]:
    count = len(catalog.ids)
    delivery = delivery_at(catalog, used, plan, now)
    evidence = ShortfallCauses(catalog, used, plan, now)
    pace = judge(catalog, delivery, evidence, now, serving_since)
    serving = pace.state == "serving"
    projected = np.where(serving[:, None], delivery.projected[:count], delivery.done[:count])
    delivered, elapsed = delivery.share_of_goal(delivery.done)[:count], delivery.elapsed[:count]
    running = (serving | (pace.state == "spent")) & (elapsed > 0) & (serving_since is not None)
    goal = delivery.goal[:count]
    shortfall = np.where(
        running & np.isfinite(goal[:, IMPRESSIONS]), (goal - projected)[:, IMPRESSIONS], 0
    )
    price = prices_at(catalog, used, plan, now) if plan else np.full((count, UNITS), np.nan)
    limits = np.where(catalog.limit == NO_LIMIT, np.nan, catalog.limit)[
        :count, : TOTAL_COUNTERS.stop
    ]
    flights = flights_at(catalog, used, plan, now, serving_since)
    shortfalls = np.where(np.isfinite(flights.delivered), flights.shortfall, np.nan)
    in_flight = np.isfinite(flights.delivered).tolist()
    dates = [str(day) for day in catalog.dates(now)]
    shares = (
        *(delivered, elapsed, np.where(running, delivered / np.maximum(elapsed, 1e-9), np.nan)),
        np.where(serving, delivery.share_of_goal(delivery.projected)[:count], delivered),
    )
    statuses = list(
        map(
            CampaignStatus,
            catalog.ids,
            *used[:count, : TOTAL_COUNTERS.stop].T.tolist(),
            *map(_whole, (*limits.T, *goal.T, *projected.T, np.maximum(shortfall, 0))),
            *map(_or_none, (*shares, *price.T)),
            *(column.tolist() for column in (pace.state, pace.pace, pace.off_by, pace.why)),
            [each.pacing for each in catalog.campaigns],
            [dates[zone] for zone in catalog.zone[:count].tolist()],
            [UNIT_NAMES[each] for each in delivery.in_impressions[:count].tolist()],
            [each.advertiser for each in catalog.campaigns],
            [each.name for each in catalog.campaigns],
            *map(_or_none, (flights.delivered, flights.projected, shortfalls)),
            _where(in_flight, UNIT_NAMES.__getitem__, flights.unit),
            _where(in_flight, rfc3339, catalog.flight[:, 1]),
            *map(_or_none, (flights.low, flights.high, flights.chance)),
        )
    )
    for at in np.flatnonzero(pace.state == "scheduled").tolist():
        statuses[at].first_day = str(catalog.campaigns[at].dates[0])
    for at, why in pace.causes.items():
        statuses[at].cause, statuses[at].rivals = why.cause.label, why.rivals
    for at in np.flatnonzero(flights.shortfall).tolist():
        statuses[at].blame_flight_on(
            evidence.why_in_flight(
                at, delivered=flights.delivered[at], projected=flights.projected[at]
            )
        )
    return statuses


def advertiser_statuses(catalog: Catalog, used: Ints) -> list[AdvertiserStatus]:
    spends = used[len(catalog.ids) :, [DAILY_MONEY, TOTAL_MONEY]].tolist()
    return [
        AdvertiserStatus(
            id=each.id,
            spend_micros=today,
            total_spend_micros=total,
            daily_budget_micros=each.daily_budget_micros,
            total_budget_micros=each.total_budget_micros,
        )
        for each, (today, total) in zip(catalog.advertisers, spends, strict=True)
    ]


def _where(wanted: list[bool], as_text: Callable[[int], str], numbers: Ints) -> list[str | None]:
    return [as_text(n) if kept else None for kept, n in zip(wanted, numbers.tolist(), strict=True)]


def _whole(numbers: Array) -> Any:
    known = np.isfinite(numbers)
    whole = np.rint(np.where(known, numbers, 0)).astype(np.int64)
    return np.where(known, whole.astype(object), np.array(None)).tolist()


def _or_none(numbers: Array) -> Any:
    return np.where(np.isfinite(numbers), numbers.round(6).astype(object), np.array(None)).tolist()


def as_billed(
    in_wins: list[CampaignStatus], catalog: Catalog, ledger: Ledger, expected: Expected, now: int
) -> list[CampaignStatus]:
    used, rates, statuses = ledger.used(catalog, now), expected.rates, list(in_wins)
    today = ledger.by_account(catalog, list(map(billing_table, catalog.dates(now))))
    ever = ledger.table(BILLING, catalog.ledger_rows)[catalog.row]
    held = open_holds(ever)[:, MONEY]
    for at in np.flatnonzero(rates.holds).tolist():
        spend, impressions, total_spend, total_impressions, *_ = used[at].tolist()
        status = replace(
            statuses[at],
            spend_micros=spend,
            impressions=impressions,
            total_spend_micros=total_spend,
            total_impressions=total_impressions,
            clicks=int(today[at, Billing.CLICKS]),
            total_clicks=int(ever[at, Billing.CLICKS]),
            held_micros=int(held[at]),
            unbilled_micros=int(today[at, Billing.UNBILLED_MONEY]),
            total_unbilled_micros=int(ever[at, Billing.UNBILLED_MONEY]),
        )
        status = replace(status, **_goals(status, catalog.campaigns[at], expected, at))
        if rates.is_silent[at] and status.state == "serving":
            # No plan knows of this, and nothing else helps the campaign until it is mended.
            why = Why(Cause.NO_NOTICES)
            status = replace(
                status, is_silent=True, why=why.text(), cause=why.cause.label, rivals=()
            )
            if status.flight_shortfall:
                status.blame_flight_on(why)
        statuses[at] = status
    return statuses


def add_results(statuses: list[CampaignStatus], catalog: Catalog, ledger: Ledger, now: int) -> None:
    """The ledger must have the `results_tables_at` that time, and those of billing."""
    days, rows = catalog.dates(now), catalog.ledger_rows
    today, billing = (
        ledger.by_account(catalog, list(map(t, days))) for t in (results_table, billing_table)
    )
    ever, ever_billing = (ledger.table(name, rows)[catalog.row] for name in (RESULTS, BILLING))
    has_any = ever.any(axis=1) | (ever_billing[:, Billing.CLICKS] > 0)
    for at in np.flatnonzero(has_any[: len(statuses)] | catalog.per_click).tolist():
        status, own, total = statuses[at], today[at].tolist(), ever[at].tolist()
        status.clicks, status.total_clicks = (
            int(t[at, Billing.CLICKS]) for t in (billing, ever_billing)
        )
        status.expected_clicks = (
            own[Results.EXPECTED_CLICKS] / MICROS if catalog.per_click[at] else None
        )
        status.reported_impressions = own[Results.REPORTED_IMPRESSIONS]
        status.orders, status.total_orders = own[Results.ORDERS], total[Results.ORDERS]
        status.sales_micros, status.total_sales_micros = own[Results.SALES], total[Results.SALES]
        status.halo_sales_micros = own[Results.HALO_SALES]
        if misses_target(own) and status.state == "serving":
            why = Why(Cause.TARGET_RETURN)
            status.why, status.cause, status.rivals = why.text(), why.cause.label, ()


def results_tables_at(catalog: Catalog, now: int) -> set[LedgerTable]:
    return {RESULTS, *map(results_table, (*catalog.dates(now), local_date(now, "UTC")))}


def welfare_beyond_spend(
    statuses: list[CampaignStatus], catalog: Catalog, ledger: Ledger, now: int
) -> int:
    """What today's auctions were worth to their winners above their prices, as far as their budgets
    so far would have paid for it. It errs low: under a shared budget, none of it is counted."""
    table = ledger.table(results_table(local_date(now, "UTC")), catalog.ledger_rows)
    saved, within_budgets = table[catalog.row[: len(statuses)], Results.SAVED], 0.0
    is_shared = np.append((catalog.limit != NO_LIMIT).any(axis=1), False)[catalog.advertiser]
    for at in np.flatnonzero((saved > 0) & ~is_shared).tolist():
        status = statuses[at]
        due = np.inf if status.goal_micros is None else status.goal_micros * status.elapsed
        within_budgets += np.clip(due - status.spend_micros, 0, saved[at])
    return int(within_budgets)


def chart_as_billed(in_wins: Chart, catalog: Catalog, expected: Expected, at: int) -> Chart:
    if in_wins.unit == "money" or not expected.rates.holds[at]:
        return in_wins
    daily_by_clicks, total_by_clicks = expected.goes_by_clicks[at]
    by_clicks = daily_by_clicks if in_wins.goal is None else total_by_clicks
    campaign = catalog.campaigns[at]
    rate = float((expected.rates.click if by_clicks else expected.rates.show)[at])

    def billed(line: Line) -> Line:
        return [(time, round(wins * rate)) for time, wins in line]

    return replace(
        in_wins,
        unit="clicks" if by_clicks else "impressions",
        goal=campaign.total_clicks if by_clicks else campaign.total_impressions,
        delivered=billed(in_wins.delivered),
        projected=billed(in_wins.projected),
        even=billed(in_wins.even),
    )


def _goals(
    status: CampaignStatus, campaign: Campaign, expected: Expected, at: int
) -> dict[str, object]:
    show, click = float(expected.rates.show[at]), float(expected.rates.click[at])
    daily_limit_binds = status.goal_impressions == status.daily_impression_limit
    daily_by_clicks, total_by_clicks = expected.goes_by_clicks[at]
    by_clicks = daily_by_clicks if daily_limit_binds else total_by_clicks
    goal = None
    if status.goal_impressions is not None:
        daily = campaign.daily_clicks if by_clicks else campaign.daily_impressions
        part = round(status.goal_impressions * (click if by_clicks else show))
        goal = daily if daily_limit_binds else part
    fields: dict[str, object] = {
        "daily_impression_limit": campaign.daily_impressions,
        "total_impression_limit": campaign.total_impressions,
        "goal_impressions": None if by_clicks else goal,
        "goal_clicks": goal if by_clicks else None,
        "projected_impressions": round(status.projected_impressions * show),
        "shortfall_impressions": 0 if by_clicks else round(status.shortfall_impressions * show),
        "show_rate": round(show, 6),
        "click_rate": round(click, 6),
    }
    if by_clicks and status.unit == "impressions":
        fields["unit"] = "clicks"
    if total_by_clicks and status.flight_unit == "impressions":
        fields["flight_unit"] = "clicks"
    return fields
