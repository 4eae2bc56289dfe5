"""The state of a deployment on the stream's current day: what `status --json` prints."""

from collections.abc import Iterable

from msgspec import Struct

from adalloc.model.causes import Why
from adalloc.monitor.pace import STATES, severity
from adalloc.monitor.unserved import UnservedWarning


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
    unit: str  # that the shares are of: money, impressions or clicks
    advertiser: str | None
    name: str | None
    # For a total with an end, as shares of that total.
    flight_delivered: float | None
    flight_projected: float | None  # by its end; None too while nothing tells
    flight_shortfall: float | None  # projected; 0 if it is within tolerance, paused or over
    flight_unit: str | None
    flight_end: str | None
    flight_low: float | None = None  # it ends between these two four times in five
    flight_high: float | None = None
    flight_chance: float | None = None  # of finishing
    first_day: str | None = None  # of one that has not started
    # For a shortfall today, and at the end of its flight: a `Cause`, and who wins its traffic.
    cause: str | None = None
    rivals: tuple[str, ...] = ()
    flight_why: str = ""
    flight_cause: str | None = None
    flight_rivals: tuple[str, ...] = ()
    # For a campaign that is billed on notices.
    clicks: int = 0
    total_clicks: int = 0
    goal_clicks: int | None = None
    held_micros: int = 0  # open just now
    unbilled_micros: int = 0  # delivered past a limit
    total_unbilled_micros: int = 0
    show_rate: float | None = None  # as learned, and for one win
    click_rate: float | None = None
    is_silent: bool = False  # its notices have stopped
    expected_clicks: float | None = None  # today, by the chances that it was bid at
    reported_impressions: int = 0  # today, if it is billed at the decision
    orders: int = 0  # these three fall on the day of the click
    sales_micros: int = 0
    halo_sales_micros: int = 0
    total_orders: int = 0
    total_sales_micros: int = 0

    @property
    def flight_warning(self) -> str:
        if not self.flight_shortfall:
            return ""
        return f"its flight is forecast to end {self.flight_shortfall:.1%} short; {self.flight_why}"

    def blame_flight_on(self, why: Why) -> None:
        self.flight_why = why.text()
        self.flight_cause, self.flight_rivals = why.cause.label, why.rivals

    @property
    def severity(self) -> float:
        """Rank its trouble. A slow day matters little to a flight that will finish all the same."""
        if self.is_silent:
            return 1.0
        will_finish = self.flight_projected is not None and not self.flight_shortfall
        is_loss = self.pace == "behind" and not will_finish
        return max(severity(is_loss, self.off_by), self.flight_shortfall or 0)


class AdvertiserStatus(Struct):
    id: str
    spend_micros: int
    total_spend_micros: int
    daily_budget_micros: int | None
    total_budget_micros: int | None
    # If it is prepaid.
    balance_micros: int | None = None
    days_left: float | None = None  # at its recent spend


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
    revenue_micros: int  # in the UTC day, as are the next three
    impressions: int
    fill: float | None
    unserved: dict[str, int]  # by reason
    findings: list[UnservedWarning]  # from the latest records
    forecast_error: float | None = None  # of the site's traffic over a day, as a share


class NoticeTotals(Struct):
    held_micros: int
    unbilled_micros: int
    clicks: int
    silent: int  # campaigns


def notice_totals(status: Status) -> NoticeTotals | None:
    """Sum the notices of each campaign's own day. Return None if no campaign is billed on them."""
    holding = [each for each in status.campaigns if each.show_rate or each.held_micros]
    figures = ((c.held_micros, c.unbilled_micros, c.clicks, c.is_silent) for c in holding)
    return NoticeTotals(*map(sum, zip(*figures, strict=True))) if holding else None


def worst_first(campaigns: Iterable[CampaignStatus]) -> list[CampaignStatus]:
    """Sort the campaigns: those in trouble, then the running ones by spend, then the rest."""
    idle = set(STATES) - {"serving", "spent"}
    return sorted(
        campaigns,
        key=lambda c: (
            -c.severity,
            c.state in idle,
            -c.spend_micros,
            -(c.goal_micros or 0),
        ),
    )
