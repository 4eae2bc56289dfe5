"""The status of each campaign and advertiser, from the ledger's counters and the plan."""

from collections.abc import Callable
from typing import Any

import numpy as np

from adalloc.model.arrays import Array, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.counters import (
    DAILY_MONEY,
    IMPRESSIONS,
    TOTAL_COUNTERS,
    TOTAL_MONEY,
    UNIT_NAMES,
    UNITS,
)
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import rfc3339
from adalloc.model.plan import Plan
from adalloc.monitor.delivery import delivery_at, prices_at
from adalloc.monitor.evidence import Evidence
from adalloc.monitor.flights import flights_at
from adalloc.monitor.pace import judge
from adalloc.monitor.status import AdvertiserStatus, CampaignStatus


def campaign_statuses(
    catalog: Catalog, used: Ints, plan: Plan | None, now: int, serving_since: int | None
) -> list[CampaignStatus]:
    count = len(catalog.ids)
    delivery = delivery_at(catalog, used, plan, now)
    evidence = Evidence(catalog, used, plan, now)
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
        AdvertiserStatus(each.id, today, total, each.daily_budget_micros, each.total_budget_micros)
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
