"""What a replay comes to, for each allocator and each campaign."""

import numpy as np
from msgspec import Struct

from adalloc.core.chunk import Chunk
from adalloc.engine.decide import Outcome
from adalloc.model.catalog import Catalog
from adalloc.model.counters import Billing
from adalloc.model.decision import Reason
from adalloc.model.ledger import BILLING, TOTAL, Ledger
from adalloc.model.periods import DAY, local_date
from adalloc.replay.goals import Goals
from adalloc.replay.pacing import PacingMeter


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


class RunResult(Struct):
    allocator: str
    value_micros: int  # revenue, and the penalties that delivery avoided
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


class Scorecard:
    """Adds up one allocator's decisions."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._pacing = PacingMeter(catalog)
        self._reasons = np.zeros(len(Reason), np.int64)
        self._goals = Goals(catalog)

    def add(self, chunk: Chunk, outcome: Outcome) -> None:
        self._reasons += np.bincount(outcome.reason, minlength=len(Reason))
        if (timely := chunk.refused == 0).any():
            self._goals.add(
                chunk.batch.time[timely], outcome.campaign[timely], outcome.charge[timely]
            )
            self._pacing.add(chunk.batch, outcome)
            self._pacing.close_before(local_date(max(int(chunk.clock[-1]) - 3 * DAY, 0), "UTC"))

    def result(self, allocator: str, ledger: Ledger, optimum: float | None) -> RunResult:
        campaigns, pacing_error = self._campaigns(ledger)
        impressions = [each.impressions for each in campaigns]
        revenue = sum(each.spend_micros for each in campaigns)
        value = revenue + int(self._catalog.penalty @ np.array(impressions, np.int64))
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
        )

    def _campaigns(self, ledger: Ledger) -> tuple[list[CampaignResult], float]:
        catalog = self._catalog
        totals, billing = (
            ledger.table(n, catalog.ledger_rows)[catalog.row] for n in (TOTAL, BILLING)
        )
        due = self._goals.due(np.column_stack([totals, billing[:, Billing.CLICKS]]))
        errors, overall = self._pacing.errors()
        results = []
        for index, each in enumerate(catalog.campaigns):
            (spend, impressions), (budget, goal, goal_clicks) = totals[index].tolist(), due[index]
            short = max(0, (goal or 0) - impressions)
            owed, error = short * int(catalog.penalty[index]), float(errors[index])
            figures = spend, impressions, budget, goal, short, owed, error
            own = billing[index].tolist()
            held = own[Billing.HELD_MONEY] - own[Billing.RELEASED_MONEY]
            notices = own[Billing.CLICKS], held, own[Billing.UNBILLED_MONEY], goal_clicks
            wins = own[Billing.HELD_WINS] if catalog.holds[index] else impressions
            results.append(CampaignResult(each.id, *figures, each.name, *notices, wins))
        return results, overall
