"""What a replay comes to, for each allocator and each campaign."""

from collections import defaultdict

import numpy as np
from msgspec import Struct

from adalloc.engine.billing.holds import DEFAULT_LIFETIMES
from adalloc.engine.decide import Outcome
from adalloc.model.arrays import Ints
from adalloc.model.batch import Chunk
from adalloc.model.catalog import Catalog
from adalloc.model.causes import misses_target
from adalloc.model.columns import FIXED
from adalloc.model.counters import Billing, Results
from adalloc.model.decision import Reason
from adalloc.model.ledger import BILLING, RESULTS, TOTAL, Ledger
from adalloc.model.money import MICROS
from adalloc.model.periods import DAY, local_date
from adalloc.replay.goals import DueTracker
from adalloc.replay.pacing import PacingMeter
from adalloc.replay.welfare import Welfare


class CampaignResult(Struct):
    id: str
    spend_micros: int
    impressions: int
    budget_micros: int | None  # what was due over the log's days
    goal_impressions: int | None
    shortfall_impressions: int
    penalty_micros: int  # owed for the shortfall
    pacing_error: float
    name: str | None = None
    clicks: int = 0
    held_micros: int = 0  # still open, which in a replay's end is nothing
    unbilled_micros: int = 0  # delivered past a limit
    goal_clicks: int | None = None
    wins: int = 0  # more than its impressions, if some were never shown
    orders: int = 0
    sales_micros: int = 0
    halo_sales_micros: int = 0  # of the same advertiser's other products
    expected_clicks: float = 0.0  # by the chances that it was bid at; to set beside `clicks`
    repeated_clicks: int = 0
    worth_micros: int | None = None  # in an auction: its wins at its own bids
    misses_target: bool = False  # its target return would not let it bid as much as the floor


class AdvertiserResult(Struct):
    """A campaign that names no advertiser stands for itself."""

    id: str
    spend_micros: int
    worth_micros: int
    sales_micros: int
    roas: float | None  # sales over spend


class RunResult(Struct):
    allocator: str
    value_micros: int  # revenue or an auction's liquid welfare, penalties avoided, and passbacks
    optimum_micros: int | None
    ratio: float | None  # None if the optimum was not solved for, or is nothing
    revenue_micros: int
    penalty_micros: int
    shortfall_impressions: int
    events: int
    impressions: int
    fill: float
    pacing_error: float
    unserved: dict[str, int]  # by reason
    campaigns: list[CampaignResult]
    clicks: int = 0
    unbilled_micros: int = 0
    passback_micros: int = 0  # what outside demand offered for the events that it won
    orders: int = 0
    sales_micros: int = 0
    # If there are auctions.
    equilibrium_micros: int | None = None  # the revenue of hindsight's pacing equilibrium
    of_equilibrium: float | None = None
    advertisers: list[AdvertiserResult] = []  # those who bid in auctions, or advertise products
    expected_clicks: float = 0.0


class Scorecard:
    """Adds up one allocator's decisions."""

    def __init__(
        self, catalog: Catalog, notice_lifetime: int = DEFAULT_LIFETIMES.notice_ms
    ) -> None:
        self._welfare, self._passback_micros = Welfare(catalog, notice_lifetime), 0
        self._catalog = catalog
        self._pacing = PacingMeter(catalog)
        self._reasons = np.zeros(len(Reason), np.int64)
        self._goals = DueTracker(catalog)

    def add(self, chunk: Chunk, outcome: Outcome) -> None:
        self._reasons += np.bincount(outcome.reason, minlength=len(Reason))
        if self._catalog.has_auctions:
            self._welfare.add(chunk, outcome)
        if len(chunk.batch.passback):
            self._passback_micros += int(
                chunk.batch.passback[outcome.reason == Reason.PASSBACK].sum()
            )
        if (timely := chunk.refused == 0).any():
            self._goals.add(
                chunk.batch.time[timely], outcome.campaign[timely], outcome.charge[timely]
            )
            self._pacing.add(chunk.batch, outcome)
            self._pacing.close_before(local_date(max(int(chunk.clock[-1]) - 3 * DAY, 0), "UTC"))

    def result(
        self,
        allocator: str,
        ledger: Ledger,
        optimum: float | None,
        equilibrium: float | None = None,
    ) -> RunResult:
        campaigns, pacing_error = self._campaigns(ledger)
        impressions = [each.impressions for each in campaigns]
        revenue = sum(each.spend_micros for each in campaigns)
        value = revenue + int(self._catalog.penalty @ np.array(impressions, np.int64))
        value += self._passback_micros + self._add_worth(campaigns)
        if optimum is not None:  # hindsight would bill each day's rate too
            optimum += sum(
                campaigns[at].spend_micros for at in np.flatnonzero(self._catalog.day_rate)
            )
        events = int(self._reasons.sum())
        # A float's error, or a whole penalty avoided for a remainder, can pass the bound.
        # Luck with notices may pass it by more, and that is shown.
        least = 0 if self._catalog.holds.any() else value
        best = None if optimum is None else max(round(optimum), least)
        return RunResult(
            allocator=allocator,
            value_micros=value,
            optimum_micros=best,
            ratio=value / best if best else None,
            revenue_micros=revenue,
            penalty_micros=sum(each.penalty_micros for each in campaigns),
            shortfall_impressions=sum(each.shortfall_impressions for each in campaigns),
            events=events,
            impressions=sum(impressions),
            fill=int(self._reasons[Reason.SERVED]) / max(events, 1),
            pacing_error=pacing_error,
            unserved={
                reason.label: count
                for reason, count in zip(Reason, self._reasons.tolist(), strict=True)
                if count and reason is not Reason.SERVED
            },
            campaigns=campaigns,
            clicks=sum(each.clicks for each in campaigns),
            unbilled_micros=sum(each.unbilled_micros for each in campaigns),
            passback_micros=self._passback_micros,
            orders=sum(each.orders for each in campaigns),
            sales_micros=sum(each.sales_micros for each in campaigns),
            equilibrium_micros=None if equilibrium is None else round(equilibrium),
            of_equilibrium=revenue / equilibrium if equilibrium else None,
            advertisers=self._advertisers(campaigns),
            expected_clicks=round(sum(each.expected_clicks for each in campaigns), 2),
        )

    def _add_worth(self, campaigns: list[CampaignResult]) -> int:
        """Returns by how much the auctions' liquid welfare is above their revenue."""
        if not self._catalog.has_auctions:
            return 0
        (whole, within_budgets), gain = self._welfare.totals(), 0
        for at in np.flatnonzero(self._catalog.pays != FIXED).tolist():
            campaigns[at].worth_micros = round(whole[at])
            gain += round(within_budgets[at]) - campaigns[at].spend_micros
        return gain

    def _advertisers(self, campaigns: list[CampaignResult]) -> list[AdvertiserResult]:
        sums: dict[str, Ints] = defaultdict(lambda: np.zeros(3, np.int64))
        for booked, each in zip(self._catalog.campaigns, campaigns, strict=True):
            if each.worth_micros is not None or booked.has_products:
                sums[booked.advertiser or each.id] += (
                    each.spend_micros,
                    each.spend_micros if each.worth_micros is None else each.worth_micros,
                    each.sales_micros,
                )
        return [
            AdvertiserResult(
                id=name,
                spend_micros=spend,
                worth_micros=worth,
                sales_micros=sales,
                roas=sales / spend if spend else None,
            )
            for name, (spend, worth, sales) in (
                (name, each.tolist()) for name, each in sums.items()
            )
        ]

    def _campaigns(self, ledger: Ledger) -> tuple[list[CampaignResult], float]:
        catalog = self._catalog
        totals, billing, tallied = (
            ledger.table(n, catalog.ledger_rows)[catalog.row] for n in (TOTAL, BILLING, RESULTS)
        )
        due = self._goals.due(np.column_stack([totals, billing[:, Billing.CLICKS]]))
        errors, overall = self._pacing.errors()
        results = []
        for index, each in enumerate(catalog.campaigns):
            (spend, impressions), (budget, goal, goal_clicks) = totals[index].tolist(), due[index]
            short = max(0, (goal or 0) - impressions)
            own, more = billing[index].tolist(), tallied[index].tolist()
            result = CampaignResult(
                id=each.id,
                name=each.name,
                spend_micros=spend,
                impressions=impressions,
                budget_micros=budget,
                goal_impressions=goal,
                shortfall_impressions=short,
                penalty_micros=short * int(catalog.penalty[index]),
                pacing_error=float(errors[index]),
                clicks=own[Billing.CLICKS],
                held_micros=own[Billing.HELD_MONEY] - own[Billing.RELEASED_MONEY],
                unbilled_micros=own[Billing.UNBILLED_MONEY],
                goal_clicks=goal_clicks,
                wins=own[Billing.HELD_WINS] if catalog.holds[index] else impressions,
                orders=more[Results.ORDERS],
                sales_micros=more[Results.SALES],
                halo_sales_micros=more[Results.HALO_SALES],
                expected_clicks=round(more[Results.EXPECTED_CLICKS] / MICROS, 2),
                repeated_clicks=more[Results.REPEATED_CLICKS],
                misses_target=misses_target(more),
            )
            results.append(result)
        return results, overall
