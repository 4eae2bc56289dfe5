"""The first page, which says whether serving is healthy, and the list of campaigns."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from starlette.responses import Response

from adalloc.console.visit import Visit
from adalloc.ledger.redis.credits import PrepaidBalance, read_balances
from adalloc.monitor.serving import Serving, read_serving
from adalloc.monitor.status import CampaignStatus, Status
from adalloc.monitor.wording import OFF_PACE, RUNNING, verdict_of

FILTERS = {
    "short": ("Will end short", {"short"}),
    "behind": ("Behind", {"behind"}),
    "early": ("Early", {"spent_early", "ahead"}),
    "on_pace": ("On pace", {"serving", "spent"}),
    "paused": ("Paused", {"paused"}),
    "scheduled": ("Not started", {"scheduled"}),
    "ended": ("Ended", {"ended"}),
}

_WORST_SHOWN = 10
_LOW_BALANCE_DAYS = 3
_OLD_PLAN_SECONDS = 3600


class Concern(NamedTuple):
    is_grave: bool
    headline: str
    detail: str  # it may name servers and commands, so an advertiser does not get it


def overview(visit: Visit) -> Response:
    status, own = visit.board.refresh(), visit.board.campaigns(visit.user)
    concerns = list(_concerns(status, read_serving(visit.access.store)))
    if not visit.user.sees_all:
        concerns = [Concern(True, "Ads may not be served just now", "")] * any(
            each.is_grave for each in concerns
        )
    off_pace = [each for each in own if verdict_of(each) in OFF_PACE]
    return visit.page(
        "overview.html",
        concerns=sorted(concerns, key=lambda each: not each.is_grave),
        site=status if visit.user.sees_all else None,
        campaigns=len(own),
        running=sum(each.state in RUNNING for each in own),
        off_pace=len(off_pace),
        worst=off_pace[:_WORST_SHOWN],
        largest=[] if off_pace else own[:_WORST_SHOWN],
        low_balances=_low_balances(visit)[:_WORST_SHOWN],
        today=totals_of(own),
    )


def campaigns(visit: Visit) -> Response:
    """A search is of all campaigns, whatever the filter was."""
    own, sought = visit.board.campaigns(visit.user), visit.asked("q").strip()
    if text := sought.casefold():
        own = [c for c in own if text in f"{c.id}\n{c.name or ''}\n{c.advertiser or ''}".casefold()]
    verdicts = Counter(map(verdict_of, own))
    counts = {name: sum(verdicts[each] for each in of) for name, (_, of) in FILTERS.items()}
    shown = visit.asked("show") if visit.asked("show") in FILTERS else ""
    found = [each for each in own if verdict_of(each) in FILTERS[shown][1]] if shown else own
    filters = [("", "All", len(own)), *((n, FILTERS[n][0], counts[n]) for n in FILTERS)]
    return visit.page(
        "campaigns.html", found=visit.slice_of(found), sought=sought, shown=shown, filters=filters
    )


def totals_of(campaigns: list[CampaignStatus]) -> dict[str, int]:
    """Add up the campaigns' figures. Today is each campaign's own local day."""
    names = "spend_micros", "impressions", "clicks", "orders", "sales_micros"
    every = (*names, *(f"total_{each}" for each in names))
    return {name: sum(getattr(each, name) for each in campaigns) for name in every}


def is_low(balance: PrepaidBalance) -> bool:
    return balance.days_left is not None and balance.days_left < _LOW_BALANCE_DAYS


def _low_balances(visit: Visit) -> list[PrepaidBalance]:
    document = visit.access.document()
    prepaid = {name for name, each in document.advertisers.items() if each.is_prepaid}
    active = {c.advertiser or "" for c in document.campaigns_of(prepaid) if c.status == "active"}
    balances = read_balances(visit.access.store, document, sorted(active))
    return sorted(filter(is_low, balances), key=lambda each: each.days_left or 0)


def _concerns(status: Status, serving: Serving) -> Iterator[Concern]:
    if status.halted:
        yield Concern(True, "Serving is halted", status.halted)
    if not status.campaigns:
        yield Concern(False, "No campaign is booked yet", "book one, or upload a file of them")
        return
    is_serving = serving.ready["worker"] or serving.ready["api"]
    for trouble in serving.troubles:
        yield Concern(True, "Serving is in trouble", trouble)
    if not (is_serving or serving.troubles):
        cause = "no worker or API process is ready: start `adalloc serve` or `adalloc api`"
        yield Concern(True, "No ads are being served", cause)
    for each in status.findings:
        yield Concern(each.is_severe, f"{each.share:.0%} of requests get no ad", each.text[:-1])
    if is_serving and not status.time:
        yield Concern(False, "Waiting for the first request", "none has asked for an ad yet")
    elif is_serving and serving.quiet_seconds:
        silence = f"none has been decided for {serving.quiet_seconds // 60:,.0f} minutes"
        yield Concern(False, "No requests for ads are arriving", silence)
    if status.plan_age_seconds is None:
        cause = "it needs some traffic first" if serving.ready["trainer"] else "start the trainer"
        yield Concern(False, "Serving has no plan", f"nothing is forecast without one: {cause}")
    elif status.plan_age_seconds > _OLD_PLAN_SECONDS:
        yield Concern(False, "Serving is on an old plan", "is `adalloc train` running?")
