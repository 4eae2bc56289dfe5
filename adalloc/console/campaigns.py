"""A campaign's page, and the buttons that pause and resume it."""

from starlette.responses import Response

from adalloc.console import fields
from adalloc.console.changes import described
from adalloc.console.remedies import ADVERTISER, Remedy, remedies
from adalloc.console.visit import Visit, go_to, link
from adalloc.errors import NotFoundError
from adalloc.ledger.redis.access import campaign_in
from adalloc.model.campaign import Campaign, Status
from adalloc.model.catalog import campaign_account
from adalloc.model.edits import with_status
from adalloc.model.roles import User
from adalloc.text import quoted

_CHANGES_SHOWN = 5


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
    """It overwrites nothing else, so it needs no version."""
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
