"""The state of a deployment on the stream's current day, read from Redis."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from msgspec import Struct

from adalloc.allocators.adaptive import fallback_weight
from adalloc.core.ledger import Snapshot
from adalloc.model.arrays import Array, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.counters import MONEY_COUNTERS
from adalloc.model.day_limits import day_limits
from adalloc.model.ledger import tables_at
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import BEGINNING, DAY, rfc3339
from adalloc.model.plan import Plan
from adalloc.model.progress import Progress
from adalloc.monitor.delivery import delivery_at, prices_at
from adalloc.monitor.pace import STATES, judge, severity
from adalloc.store.campaigns import read_catalog
from adalloc.store.connection import Store
from adalloc.store.ledger import read_snapshot, read_tally
from adalloc.store.plans import read_bound, read_plan

UNITS = ("money", "impressions")


class CampaignStatus(Struct, gc=False):
    """Shares are of today's goal: a daily limit or today's part of a total, whichever binds."""

    id: str
    spend_micros: int
    impressions: int
    total_spend_micros: int
    total_impressions: int
    daily_budget_micros: int | None
    daily_impression_limit: int | None
    total_budget_micros: int | None
    total_impression_limit: int | None
    goal_micros: int | None
    goal_impressions: int | None
    projected_spend_micros: int
    projected_impressions: int
    shortfall_impressions: int  # projected
    delivered: float | None
    elapsed: float  # the share of today's eligible traffic that has gone by
    pacing_ratio: float | None  # delivered over elapsed
    projected: float | None
    price: float | None  # None with no plan, and while even pacing holds the campaign closed
    impression_price_micros: float | None
    state: str
    pace: str
    off_by: float
    why: str
    pacing: str
    day: str
    unit: str  # that the shares are of: money or impressions
    advertiser: str | None
    name: str | None


class AdvertiserStatus(Struct):
    id: str
    spend_micros: int
    total_spend_micros: int
    daily_budget_micros: int | None
    total_budget_micros: int | None


class Status(Struct):
    campaigns: list[CampaignStatus]
    advertisers: list[AdvertiserStatus]
    time: str | None  # the stream's clock; None before the first event
    events: int  # in its UTC day, as are the next three
    value_micros: int
    optimum_bound_micros: int
    ratio: float | None  # None until the day's prices are pinned
    events_ever: int
    plan_version: int
    plan_age_seconds: float | None
    drift: float | None
    fallback_weight: float
    halted: str | None


Loaded = Callable[[], tuple[Catalog, Plan | None]]


class StatusReader:
    """Keeps the campaigns and the plan between reads.

    Many campaigns take seconds to load, so a process that has them already lends them: `loaded`.
    """

    def __init__(self, store: Store, loaded: Loaded | None = None) -> None:
        self._store, self._loaded = store, loaded
        self._catalog = Catalog([])
        self._plan: Plan | None = None

    def read(self) -> Status:
        store = self._store
        snapshot = read_snapshot(store)
        if self._loaded:
            self._borrow(snapshot, *self._loaded())
        if snapshot.campaigns_version != self._catalog.version:
            self._catalog = read_catalog(store)
        if snapshot.plan_version != (self._plan.version if self._plan else 0):
            self._plan = read_plan(store, snapshot.plan_version)
        catalog, plan, progress = self._catalog, self._plan, Progress(snapshot.positions)
        now = progress.latest
        if now is None:
            now = plan.made_at if plan else time.time_ns() // 1_000_000
        pinned = read_bound(store, now // DAY)
        tally, opening, ledger = read_tally(store, now // DAY, tables_at(catalog, now))
        used = ledger.used(catalog, now)
        # Spend has followed the partitions' mean clock, not the first of them.
        paced = max(progress.now or now, int(catalog.day_bounds(now)[0].max(initial=0)))
        bound = tally.surplus
        if pinned and tally.events:
            limits = day_limits(catalog, plan, ledger, opening, now, now // DAY)
            # A batch or two may be counted at a limit's old price after it has been raised.
            bound = max(pinned.optimum_at_most(tally, catalog, limits, paced), tally.value)
        age = max(0, paced - plan.made_at) if plan else 0
        return Status(
            campaigns=_campaigns(catalog, used, plan, paced, _serving_since(snapshot)),
            advertisers=_advertisers(catalog, used),
            time=None if progress.latest is None else rfc3339(now),
            events=tally.events,
            value_micros=tally.value,
            optimum_bound_micros=bound,
            ratio=tally.value / bound if bound and pinned else None,
            events_ever=sum(each.events for each in snapshot.positions.values()),
            plan_version=snapshot.plan_version,
            plan_age_seconds=age / 1000 if plan else None,
            drift=plan.drift if plan else None,
            fallback_weight=fallback_weight(plan.fallback, age) if plan else 1.0,
            halted=snapshot.halted,
        )

    def _borrow(self, snapshot: Snapshot, catalog: Catalog, plan: Plan | None) -> None:
        if catalog.version == snapshot.campaigns_version:
            self._catalog = catalog
        if plan and plan.version == snapshot.plan_version:
            self._plan = plan


def worst_first(campaigns: Iterable[CampaignStatus]) -> list[CampaignStatus]:
    """Those off pace, then those running with the largest spend first, then the rest."""
    idle = set(STATES) - {"serving", "spent"}
    return sorted(
        campaigns,
        key=lambda c: (
            -severity(c.pace, c.off_by),
            c.state in idle,
            -c.spend_micros,
            -(c.goal_micros or 0),
        ),
    )


def _serving_since(snapshot: Snapshot) -> int | None:
    started = (each for each in snapshot.positions.values() if each.reading != BEGINNING)
    return min((each.since for each in started), default=None)


def _campaigns(
    catalog: Catalog, used: Ints, plan: Plan | None, now: int, serving_since: int | None
) -> list[CampaignStatus]:
    count = len(catalog.ids)
    delivery = delivery_at(catalog, used, plan, now)
    pace = judge(catalog, delivery, now, serving_since)
    serving = pace.state == "serving"
    projected = np.where(serving[:, None], delivery.projected[:count], delivery.done[:count])
    delivered, elapsed = delivery.share_of_goal(delivery.done)[:count], delivery.elapsed[:count]
    running = (serving | (pace.state == "spent")) & (elapsed > 0) & (serving_since is not None)
    goal = delivery.goal[:count]
    shortfall = np.where(running & np.isfinite(goal[:, 1]), goal[:, 1] - projected[:, 1], 0)
    price = prices_at(catalog, used, plan, now) if plan else np.full((count, 2), np.nan)
    limits = np.where(catalog.limit == NO_LIMIT, np.nan, catalog.limit)[:count]
    dates = [str(day) for day in catalog.dates(now)]
    shares = (
        *(delivered, elapsed, np.where(running, delivered / np.maximum(elapsed, 1e-9), np.nan)),
        np.where(serving, delivery.share_of_goal(delivery.projected)[:count], delivered),
    )
    return list(
        map(
            CampaignStatus,
            catalog.ids,
            *used[:count].T.tolist(),
            *map(_whole, (*limits.T, *goal.T, *projected.T, np.maximum(shortfall, 0))),
            *map(_or_none, (*shares, *price.T)),
            *(column.tolist() for column in pace),
            [each.pacing for each in catalog.campaigns],
            [dates[zone] for zone in catalog.zone[:count].tolist()],
            [UNITS[each] for each in delivery.in_impressions[:count].tolist()],
            [each.advertiser for each in catalog.campaigns],
            [each.name for each in catalog.campaigns],
        )
    )


def _advertisers(catalog: Catalog, used: Ints) -> list[AdvertiserStatus]:
    spends = used[len(catalog.ids) :, MONEY_COUNTERS].tolist()
    return [
        AdvertiserStatus(each.id, today, total, each.daily_budget_micros, each.total_budget_micros)
        for each, (today, total) in zip(catalog.advertisers, spends, strict=True)
    ]


def _whole(numbers: Array) -> Any:
    known = np.isfinite(numbers)
    whole = np.rint(np.where(known, numbers, 0)).astype(np.int64)
    return np.where(known, whole.astype(object), np.array(None)).tolist()


def _or_none(numbers: Array) -> Any:
    return np.where(np.isfinite(numbers), numbers.round(6).astype(object), np.array(None)).tolist()
