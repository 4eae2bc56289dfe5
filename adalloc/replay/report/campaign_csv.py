"""Every campaign's result as CSV: a row for each campaign file, allocator and campaign."""

import csv
import io
from collections.abc import Sequence

from adalloc.formats.files.cells import spreadsheet_safe
from adalloc.model.money import exact_amount
from adalloc.replay.report.bid_results import ELIGIBLE, BidResult
from adalloc.replay.report.scenario import Scenario
from adalloc.replay.report.verdicts import Verdict

_LOST = ("outbid", "held_back", "limit_reached", "frequency_cap", "below_floor")
_ALSO_LOST = ("no_notices", "blocked", "no_markup", "insecure")  # new columns go last

COLUMNS = (
    *("scenario", "allocator", "campaign", "advertiser", "pace", "why", "delivered"),
    *("spend", "budget", "impressions", "goal_impressions", "shortfall_impressions", "penalty"),
    *("pacing_error", "eligible", *_LOST, "name"),
    *("wins", "clicks", "goal_clicks", "unbilled", *_ALSO_LOST, "cause"),
    *("expected_clicks", "orders", "sales", "worth"),
)


def campaign_csv(scenarios: Sequence[Scenario]) -> bytes:
    text = io.StringIO(newline="")
    writer = csv.writer(text)
    writer.writerow(COLUMNS)
    for scenario in scenarios:
        for run, verdicts in zip(scenario.replay.runs, scenario.verdicts, strict=True):
            writer.writerows([scenario.name, run.allocator, *_cells(each)] for each in verdicts)
    return text.getvalue().encode()


def _cells(verdict: Verdict) -> list[object]:
    campaign, result = verdict.campaign, verdict.result
    return [
        *map(spreadsheet_safe, (campaign.id, campaign.advertiser or "")),
        verdict.pace,
        verdict.why,
        None if verdict.delivered is None else f"{verdict.delivered:.4f}",
        exact_amount(result.spend_micros),
        None if result.budget_micros is None else exact_amount(result.budget_micros),
        *(result.impressions, result.goal_impressions, result.shortfall_impressions),
        exact_amount(result.penalty_micros),
        f"{result.pacing_error:.4f}",
        sum(verdict.bids[ELIGIBLE]),
        *(verdict.bids[BidResult[each.upper()]] for each in _LOST),
        spreadsheet_safe(campaign.name or ""),
        *(result.wins, result.clicks, result.goal_clicks, exact_amount(result.unbilled_micros)),
        *(verdict.bids[BidResult[each.upper()]] for each in _ALSO_LOST),
        verdict.cause,
        *(result.expected_clicks, result.orders, exact_amount(result.sales_micros)),
        None if result.worth_micros is None else exact_amount(result.worth_micros),
    ]
