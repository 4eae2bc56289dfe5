"""Read a deployment's status from Redis."""

import time
from collections.abc import Callable

from adalloc.allocators.adaptive import fallback_weight
from adalloc.engine.billing.expected import Expected
from adalloc.engine.commit import Snapshot
from adalloc.ledger.redis.campaigns import read_catalog, read_document
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.credits import read_balances
from adalloc.ledger.redis.expected import expect, spend_tables
from adalloc.ledger.redis.ledger import read_outcomes, read_snapshot, read_tally
from adalloc.ledger.redis.plans import read_bound, read_plan
from adalloc.model.bound import day_limits
from adalloc.model.catalog import Catalog
from adalloc.model.counters import IMPRESSIONS, MONEY
from adalloc.model.decision import Reason
from adalloc.model.ledger import BILLING, TOTAL, Ledger, billing_table, day_table
from adalloc.model.periods import BEGINNING, DAY, rfc3339
from adalloc.model.plan import Plan
from adalloc.model.progress import Progress
from adalloc.monitor.accounts import (
    add_results,
    advertiser_statuses,
    as_billed,
    campaign_statuses,
    chart_as_billed,
    results_tables_at,
    welfare_beyond_spend,
)
from adalloc.monitor.chart import Chart, chart_dates, chart_of
from adalloc.monitor.status import AdvertiserStatus, Status
from adalloc.monitor.unserved import findings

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
        store, (snapshot, now, paced) = self._store, self._refresh()
        catalog, plan = self._catalog, self._plan
        outcomes = read_outcomes(store, now // DAY)
        decided = {each.label: outcomes[each.label] for each in Reason if each.label in outcomes}
        served = decided.pop(Reason.SERVED.label, 0)
        pinned = read_bound(store, now // DAY)
        tally, opening, ledger = read_tally(
            store, now // DAY, spend_tables(catalog, now) | results_tables_at(catalog, now)
        )
        advertisers = advertiser_statuses(catalog, ledger.used(catalog, now))
        self._add_balances(advertisers)
        billed, expected = ledger, self._expected(ledger, now)
        if expected:
            catalog, opening, ledger = expected.catalog, *map(expected.ledger, (opening, ledger))
        used = ledger.used(catalog, now)
        campaigns = campaign_statuses(catalog, used, plan, paced, _serving_since(snapshot))
        if expected:
            campaigns = as_billed(campaigns, self._catalog, billed, expected, now)
        add_results(campaigns, self._catalog, billed, now)
        tally.value += welfare_beyond_spend(campaigns, self._catalog, billed, now)
        bound = tally.surplus
        if pinned and tally.events:
            limits = day_limits(catalog, plan, ledger, opening, now, now // DAY)
            # A batch or two may be counted at a limit's old price after it has been raised.
            bound = max(pinned.optimum_at_most(tally, catalog, limits, paced), tally.value)
        age = max(0, paced - plan.made_at) if plan else 0
        return Status(
            campaigns=campaigns,
            advertisers=advertisers,
            time=None if _serving_since(snapshot) is None else rfc3339(now),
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
            revenue_micros=tally.revenue,
            impressions=served - tally.unshown,
            fill=served / (served + sum(decided.values())) if served or decided else None,
            unserved=decided,
            findings=findings(snapshot.recent_outcomes),
            forecast_error=plan.forecast_error if plan else None,
        )

    def chart(self, campaign_id: str) -> Chart | None:
        """Return the campaign's chart, or None if there is no such campaign."""
        snapshot, _, now = self._refresh()
        catalog = self._catalog
        if (at := catalog.index.get(campaign_id)) is None:
            return None
        days = chart_dates(catalog, at, now)
        tables = spend_tables(catalog, now).union(map(day_table, days), map(billing_table, days))
        ledger, since = read_snapshot(self._store, tables).ledger, _serving_since(snapshot)
        if expected := self._expected(ledger, now):
            wins = chart_of(expected.catalog, at, expected.ledger(ledger), self._plan, now, since)
            chart = chart_as_billed(wins, catalog, expected, at)
        else:
            chart = chart_of(catalog, at, ledger, self._plan, now, since)
        billed = ledger.table(TOTAL, catalog.ledger_rows)[catalog.row[at]].tolist()
        chart.total_spend_micros, chart.total_impressions = billed[MONEY], billed[IMPRESSIONS]
        return chart

    def _add_balances(self, advertisers: list[AdvertiserStatus]) -> None:
        if prepaid := [each for each in advertisers if each.id in self._catalog.prepaid_limits]:
            ids = [each.id for each in prepaid]
            balances = read_balances(
                self._store, read_document(self._store, with_creatives=False), ids
            )
            for status, balance in zip(prepaid, balances, strict=True):
                status.balance_micros, status.days_left = balance.balance_micros, balance.days_left

    def _expected(self, ledger: Ledger, now: int) -> Expected | None:
        """Restate the ledger in expected wins. Return None if no campaign has ever held money."""
        if self._catalog.holds.any() or ledger.table(BILLING, 0).any():
            return expect(
                self._store, self._catalog, ledger, now, self._plan.rates if self._plan else None
            )
        return None

    def _refresh(self) -> tuple[Snapshot, int, int]:
        """Return a snapshot, the stream's latest time, and the mean time of its sources."""
        snapshot = read_snapshot(self._store)
        if self._loaded:
            self._borrow(snapshot, *self._loaded())
        if snapshot.campaigns_version != self._catalog.version:
            self._catalog = read_catalog(self._store)
        if snapshot.plan_version != (self._plan.version if self._plan else 0):
            self._plan = read_plan(self._store, snapshot.plan_version)
        progress = Progress(snapshot.positions)
        if (now := progress.latest) is None:
            now = self._plan.made_at if self._plan else time.time_ns() // 1_000_000
        day_began = int(self._catalog.day_bounds(now)[0].max(initial=0))
        return snapshot, now, max(progress.now or now, day_began)

    def _borrow(self, snapshot: Snapshot, catalog: Catalog, plan: Plan | None) -> None:
        if catalog.version == snapshot.campaigns_version:
            self._catalog = catalog
        if plan and plan.version == snapshot.plan_version:
            self._plan = plan


def _serving_since(snapshot: Snapshot) -> int | None:
    started = (each for each in snapshot.positions.values() if each.reading != BEGINNING)
    return min((each.since for each in started), default=None)
