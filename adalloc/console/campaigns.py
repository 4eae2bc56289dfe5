"""A campaign's page: its status, its pause button, and the edits that would mend a shortfall."""

import math
from collections.abc import Iterator
from datetime import date, timedelta
from typing import NamedTuple

from starlette.responses import Response

from adalloc.console import fields
from adalloc.console.history import described
from adalloc.console.visit import Visit, go_to, link
from adalloc.errors import NotFoundError
from adalloc.ledger.redis.access import campaign_in
from adalloc.model.accounts import campaign_account
from adalloc.model.campaign import Campaign, Status
from adalloc.model.causes import Cause
from adalloc.model.document import Document
from adalloc.model.edits import with_status
from adalloc.model.money import MICROS, display_amount, exact_amount
from adalloc.model.roles import User
from adalloc.monitor.status import CampaignStatus
from adalloc.monitor.wording import day_text
from adalloc.text import quoted

_CHANGES_SHOWN = 5
ADVERTISER = "advertiser"  # in place of a field, for an edit of the advertiser

_CENT = MICROS // 100
_LONGEST_EXTENSION_DAYS = 365
_LIMITS = {
    Cause.DAILY_BUDGET: "daily_budget_micros",
    Cause.WEEKLY_BUDGET: "weekly_budget_micros",
    Cause.MONTHLY_BUDGET: "monthly_budget_micros",
    Cause.TOTAL_BUDGET: "total_budget_micros",
    Cause.DAILY_LIMIT: "daily_impressions",
    Cause.TOTAL_LIMIT: "total_impressions",
}
_TOTALS = {
    "money": "total_budget_micros",
    "impressions": "total_impressions",
    "clicks": "total_clicks",
}


class Remedy(NamedTuple):
    text: str
    field: str | None = None  # of the form; None if no edit helps
    value: str = ""  # to fill in, where one can be worked out


def show(visit: Visit) -> Response:
    document, user = visit.access.document(), visit.user
    campaign = campaign_in(document, visit.asked("id"))
    if (found := visit.board.campaign(user, campaign.id)) is None:
        raise NotFoundError(f"campaign {quoted(campaign.id)} has just been removed")
    status, chart = found
    products = [*campaign.short_products, *(each.product for each in campaign.ads)]
    mends = remedies(campaign, status, document)
    changes = visit.access.history(_CHANGES_SHOWN, account=campaign_account(campaign.id))
    return visit.page(
        "campaign.html",
        campaign=campaign,
        status=status,
        chart=chart,
        ads=visit.slice_of([campaign.filled_in(each) for each in campaign.ads]),
        paused_products=sorted(document.paused_products & {*products}),
        remedies=[(each, _link_to(each, campaign, user)) for each in mends],
        terms=fields.terms_of(campaign),
        changes=list(map(described, changes)),
    )


def pause(visit: Visit) -> Response:
    return _set_status(visit, "paused", done="paused")


def resume(visit: Visit) -> Response:
    return _set_status(visit, "active", done="resumed")


def _set_status(visit: Visit, status: Status, done: str) -> Response:
    """This edit overwrites no other field, so it needs no version."""
    name = visit.asked("id")
    visit.access.edit(lambda seen: with_status(seen, [campaign_in(seen, name).id], status))
    return go_to("/campaign", id=name, done=done)


def _link_to(remedy: Remedy, campaign: Campaign, user: User) -> str | None:
    """The form with that edit filled in, if this user may make it."""
    if remedy.field == ADVERTISER:
        return link("/advertiser", id=campaign.advertiser)
    if remedy.field is None or not user.may_set(campaign, remedy.field):
        return None
    return link("/campaign/edit", id=campaign.id, field=remedy.field, value=remedy.value)


_WIDEN = Remedy("Widen its targeting or its hours", "targeting")
_FIXED = {
    Cause.HELD_BACK: Remedy("Let it deliver as soon as it can", "pacing", "asap"),
    Cause.NO_NOTICES: Remedy("Have the site check that it reports impressions and clicks"),
    Cause.FREQUENCY_CAP: Remedy("Loosen its frequency cap", "frequency_cap"),
    Cause.ADVERTISER_BUDGET: Remedy("Raise its advertiser's budget or balance", ADVERTISER),
    Cause.BLOCKED: Remedy("Check its seat, domain and categories", "seat"),
    Cause.NO_MARKUP: Remedy("Give it a creative that suits its placements", "creative"),
    Cause.INSECURE: Remedy("Use https everywhere in its creative", "creative"),
    Cause.TARGET_RETURN: Remedy("Lower its target return", "target_roas"),
    Cause.LATE_START: Remedy("Wait: nothing is wrong with the campaign itself"),
    Cause.OFF_SCHEDULE: Remedy("Widen its hours or its weekdays", "targeting"),
    Cause.NOT_RUNNING: Remedy("Check its dates and its hours", "start"),
}


def remedies(campaign: Campaign, status: CampaignStatus, seen: Document) -> list[Remedy]:
    """The likeliest first. Values assume that it goes on at the rate that is forecast."""
    if status.flight_shortfall and status.flight_cause:
        return list(_for_cause(Cause[status.flight_cause.upper()], campaign, status, seen))
    if status.cause:
        return list(_for_cause(Cause[status.cause.upper()], campaign, status, seen))
    return []


def _for_cause(
    cause: Cause, campaign: Campaign, status: CampaignStatus, seen: Document
) -> Iterator[Remedy]:
    price = Remedy("Raise its price", _price_field(campaign))
    if campaign.target_roas is not None:
        price = _FIXED[Cause.TARGET_RETURN]
    if cause in _FIXED:
        yield _FIXED[cause]
    elif cause in _LIMITS:
        yield _raised(campaign, _LIMITS[cause], status, is_total="total" in _LIMITS[cause])
    elif cause == Cause.BELOW_FLOOR:
        yield price
    elif cause == Cause.OUTBID:
        names = status.flight_rivals if status.flight_shortfall else status.rivals
        if rivals := [seen.by_id[each].priority for each in names if each in seen.by_id]:
            above = max(*rivals, campaign.priority) + 1
            yield Remedy(f"Raise its priority to {above}, above theirs", "priority", str(above))
        if not rivals or min(rivals) <= campaign.priority:  # no price beats a higher priority
            yield price
    else:
        yield _WIDEN
        if cause != Cause.TOO_LITTLE_TRAFFIC:
            yield price
    if status.flight_shortfall and cause not in (Cause.TOTAL_BUDGET, Cause.TOTAL_LIMIT):
        yield from _other_terms(campaign, status)


def _price_field(campaign: Campaign) -> str:
    if campaign.product_bids_micros:
        return "product_bids"
    if campaign.keyword_bids_micros and campaign.cpm_micros is None and not campaign.cpc_micros:
        return "keyword_bids"
    return "cpc" if campaign.billed_on == "click" else "cpm"


def _times_faster(status: CampaignStatus) -> float | None:
    """How much more than is forecast it must deliver from now on, to finish its flight."""
    done, reached = status.flight_delivered or 0, status.flight_projected or 0
    return (1 - done) / (reached - done) if reached > done else None


def _raised(campaign: Campaign, field: str, status: CampaignStatus, *, is_total: bool) -> Remedy:
    name, limit = field.removesuffix("_micros"), getattr(campaign, field)
    reached = status.flight_projected if status.flight_shortfall else status.projected
    times = _times_faster(status) if status.flight_shortfall and not is_total else None
    times = times or (1 / reached if reached else None)
    text = f"Raise its {name.replace('_', ' ')}"
    if not (limit and times):
        return Remedy(text, name)
    shown, value = _written(field, limit * times, round_up=True)
    return Remedy(f"{text} to {shown}", name, value)


def _other_terms(campaign: Campaign, status: CampaignStatus) -> Iterator[Remedy]:
    """Suggest a later end, or a smaller goal."""
    (first, last), times = campaign.dates, _times_faster(status)
    if last and times:
        today = date.fromisoformat(status.day)
        days_left = (last - max(today, first or today)).days + 1
        more = math.ceil(round(days_left * (times - 1), 3))
        if 0 < more <= _LONGEST_EXTENSION_DAYS:
            end = last + timedelta(more)
            yield Remedy(f"Run it until {day_text(end)}", "end", str(end))
    field = _TOTALS[status.flight_unit or "money"]
    if (total := getattr(campaign, field)) and status.flight_projected:
        shown, value = _written(field, total * status.flight_projected, round_up=False)
        yield Remedy(f"Lower its total to {shown}", field.removesuffix("_micros"), value)


def _written(field: str, amount: float, *, round_up: bool) -> tuple[str, str]:
    """Return the amount as a page shows it, and as it is typed into a form."""
    step = _CENT if field.endswith("_micros") else 1
    whole = step * (math.ceil if round_up else math.floor)(round(amount / step, 3))
    return (display_amount(whole), exact_amount(whole)) if step > 1 else (f"{whole:,}", str(whole))
