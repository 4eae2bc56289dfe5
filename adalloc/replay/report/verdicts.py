"""Whether each campaign delivered what was due over a log, and if not, why."""

import math
from typing import NamedTuple

import numpy as np

from adalloc.model.campaign import Campaign
from adalloc.model.causes import LOSSES, Cause, Why, own_limit, why_short
from adalloc.model.counters import CLICKS, COUNTER_ROWS, IMPRESSIONS, MONEY
from adalloc.model.periods import FOREVER
from adalloc.monitor.pace import CONTRACT_TOLERANCE, severity, tolerance
from adalloc.replay import CampaignResult
from adalloc.replay.report.bid_results import ELIGIBLE, BidResult
from adalloc.replay.report.losses import CampaignLosses

OFF_PACE = ("behind", "spent_early", "uneven")


_STARVED = 0.25  # of what it could have had


class Verdict(NamedTuple):
    campaign: Campaign
    result: CampaignResult
    bids: list[int]  # by `BidResult`
    unit: int  # MONEY, IMPRESSIONS or CLICKS: the one that came nearer to what was due
    pace: str = "on_pace"  # or one of OFF_PACE, or not_running
    why: str = ""
    off_by: float = 0.0
    cause: str = ""  # the label of a `Cause`, if it is behind

    @property
    def done(self) -> int:
        return _done(self.result)[self.unit]

    @property
    def due(self) -> int | None:
        return _due(self)[self.unit]

    @property
    def delivered(self) -> float | None:
        """The share of what was due; None if nothing was."""
        return self.done / self.due if self.due else None


def judge(
    campaign: Campaign,
    result: CampaignResult,
    bids: list[int],
    offered: list[int],
    missing: str | None,
    losses: CampaignLosses,
) -> Verdict:
    """`offered` is the money and the impressions that all its eligible bids come to.

    `missing` is an attribute that it requires and no event has.
    """
    verdict = Verdict(campaign, result, bids, MONEY)
    verdict = verdict._replace(unit=_nearer_unit(verdict))
    if campaign.status == "paused":
        return verdict._replace(pace="not_running", why="it is paused")
    if verdict.due == 0:
        return verdict._replace(pace="not_running", why="nothing was due on the days of the log")
    if not verdict.due:
        return verdict

    short = 1 - verdict.done / verdict.due
    allowed = float(tolerance(verdict.due * max(_paid_for(verdict), 1) / max(verdict.done, 1)))
    supply = _supply(verdict, offered) / verdict.due
    # A total with no end is not overdue, but it can be shut out of the traffic that it has.
    is_owed = _has_deadline(campaign) or verdict.done <= _STARVED * min(supply, 1) * verdict.due
    missed = _missed_share(result)
    if (missed or (short > allowed and is_owed)) and not losses.is_house_ad:
        found = _why_short(verdict, losses)
        why, cause = found.text(is_forecast=False), found.cause.label
        if missing and found.cause == Cause.NO_TRAFFIC:
            why = f"no event has the attribute {missing!r}"
        return verdict._replace(pace="behind", why=why, cause=cause, off_by=max(short, missed))
    if campaign.pacing != "even" or result.pacing_error <= allowed:
        return verdict
    shut_out = bids[BidResult.LIMIT_REACHED] / max(sum(bids[ELIGIBLE]), 1)
    if shut_out > allowed:
        pace, why = "spent_early", f"it ran out with {shut_out:.0%} of its traffic to come"
    else:
        pace, why = "uneven", f"its delivery strayed {result.pacing_error:.0%} from its traffic"
    return verdict._replace(pace=pace, why=why, off_by=result.pacing_error)


def worst_first(verdicts: list[Verdict]) -> list[Verdict]:
    return sorted(
        verdicts,
        key=lambda v: (
            -severity(v.pace == "behind", v.off_by),
            v.pace == "not_running",
            -(v.result.budget_micros or v.result.spend_micros),
        ),
    )


def _missed_share(result: CampaignResult) -> float:
    """The share of its goal on which a contract pays a penalty; 0 if that is a trifle."""
    missed = result.shortfall_impressions / (result.goal_impressions or 1)
    return missed if result.penalty_micros and missed > CONTRACT_TOLERANCE else 0.0


def _nearer_unit(verdict: Verdict) -> int:
    shares = [
        -1 if due is None else done / due if due else math.inf
        for done, due in zip(_done(verdict.result), _due(verdict), strict=True)
    ]
    return shares.index(max(shares))


def _done(result: CampaignResult) -> tuple[int, int, int]:
    return result.spend_micros, result.impressions, result.clicks


def _due(verdict: Verdict) -> tuple[int | None, int | None, int | None]:
    result = verdict.result
    goals = [each for each in (result.goal_impressions, _voice_due(verdict)) if each is not None]
    return result.budget_micros, min(goals, default=None), result.goal_clicks


def _voice_due(verdict: Verdict) -> int | None:
    """Its share of its eligible traffic, in impressions at the rate that its wins were shown."""
    share, result = verdict.campaign.share_of_voice, verdict.result
    if not (share and (eligible := sum(verdict.bids[ELIGIBLE]))):
        return None
    return (
        round(share * eligible * (result.impressions / result.wins if result.wins else 1)) or None
    )


def _paid_for(verdict: Verdict) -> int:
    by_clicks = verdict.unit == CLICKS or verdict.campaign.cpc_micros is not None
    return verdict.result.clicks if by_clicks else verdict.result.impressions


def _supply(verdict: Verdict, offered: list[int]) -> float:
    """What all its traffic would deliver. If it is billed on notices, at the rate of its wins."""
    result = verdict.result
    if result.wins and (
        result.wins != result.impressions or result.clicks or verdict.unit == CLICKS
    ):
        return offered[IMPRESSIONS] * verdict.done / result.wins
    return offered[min(verdict.unit, IMPRESSIONS)]


def _has_deadline(campaign: Campaign) -> bool:
    daily = campaign.daily_budget_micros, campaign.daily_impressions, campaign.daily_clicks
    is_daily = daily != (None, None, None) or campaign.share_of_voice is not None
    return is_daily or campaign.flight[1] < FOREVER


def _why_short(verdict: Verdict, losses: CampaignLosses) -> Why:
    """A penalty is owed on the impressions, whatever was spent."""
    result, lost = verdict.result, losses.lost.copy()
    unit = IMPRESSIONS if _missed_share(result) else verdict.unit
    goal = [each.unit == min(unit, IMPRESSIONS) for each in COUNTER_ROWS]
    lost[list(map(own_limit, np.flatnonzero(goal).tolist()))] = 0  # these limits are its goal
    if _missed_share(result):
        delivered = 1 - _missed_share(result)
    elif unit == IMPRESSIONS and verdict.due == _voice_due(verdict):
        # A share of its traffic never lacks traffic, and to wait for its turn is no loss.
        waited, lost[Cause.HELD_BACK] = lost[Cause.HELD_BACK], 0
        if lost[:LOSSES].any():
            return why_short(1.0, losses.won + waited, lost, losses.rivals)
        return Why(Cause.HELD_BACK)
    else:
        delivered = verdict.delivered or 0
    return why_short(delivered, losses.won, lost, losses.rivals)
