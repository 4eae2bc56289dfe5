"""A campaign's page, its ads' previews, and the buttons that pause and resume it."""

import json

from starlette.responses import HTMLResponse, Response

from adalloc.console import fields
from adalloc.console.changes import described
from adalloc.console.remedies import ADVERTISER, Remedy, remedies
from adalloc.console.reports import sales_of
from adalloc.console.visit import Visit, go_to, link, rendered
from adalloc.errors import NotFoundError
from adalloc.model.campaign import Campaign, Status
from adalloc.model.catalog import campaign_account
from adalloc.model.edits import with_status
from adalloc.model.markup import markup_of
from adalloc.model.roles import User
from adalloc.store.access import campaign_in
from adalloc.text import quoted

_CHANGES_SHOWN = 5
# The policy sandboxes a creative even if its address is opened outside the frame.
_PREVIEW_POLICY = (
    "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data: {0}; "
    "media-src data: {0}; base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
)


def show(visit: Visit) -> Response:
    document, user = visit.access.document(), visit.user
    campaign = campaign_in(document, visit.asked("id"))
    if (found := visit.board.campaign(user, campaign.id)) is None:
        raise NotFoundError(f"campaign {quoted(campaign.id)} has just been removed")
    status, chart = found
    mends = remedies(campaign, status, document)
    changes = visit.access.history(_CHANGES_SHOWN, account=campaign_account(campaign.id))
    return visit.page(
        "campaign.html",
        campaign=campaign,
        status=status,
        chart=chart,
        sales=sales_of(visit, "campaign", campaign.id),
        remedies=[(each, _link_to(each, campaign, user)) for each in mends],
        terms=fields.terms_of(campaign),
        changes=list(map(described, changes)),
    )


def preview(visit: Visit) -> Response:
    """No script ever runs. Images on other hosts, which may count a view, load only if asked."""
    campaign = campaign_in(visit.access.document(), visit.asked("id"))
    if (creative := campaign.creative) is None:
        raise NotFoundError(f"campaign {quoted(campaign.id)} has no creative")
    is_html = isinstance(creative, str) and "banner" in markup_of(creative).media
    text = creative if isinstance(creative, str) else json.dumps(creative, ensure_ascii=False)
    parts = creative if isinstance(creative, dict) else None
    policy = _PREVIEW_POLICY.format("https:" if visit.asked("images") else "")
    return HTMLResponse(
        rendered("preview.html", is_html=is_html, text=text, parts=parts),
        headers={"Content-Security-Policy": policy, "Referrer-Policy": "no-referrer"},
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
