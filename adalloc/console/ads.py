"""A campaign's ads: the form for one, its removal, and its preview."""

import json
import re
from collections.abc import Callable
from typing import Any

from starlette.responses import HTMLResponse, Response

from adalloc.console import fields
from adalloc.console.forms import RecordForm
from adalloc.console.visit import Visit, go_to, rendered
from adalloc.errors import FieldErrors, InputError, NotFoundError
from adalloc.formats.files.campaigns import read_campaign
from adalloc.ledger.redis.access import campaign_in
from adalloc.model.campaign import Ad, Campaign
from adalloc.model.creative import markup_of
from adalloc.model.document import Document, Edit
from adalloc.model.edits import merged
from adalloc.text import quoted

# The policy sandboxes a creative even if its address is opened outside the frame.
_PREVIEW_POLICY = (
    "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data: {0}; "
    "media-src data: {0}; base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
)
_FAULT_OF_AN_AD = re.compile(r"ad \d+, ([a-z_]+?)(?:_micros)?: (.*)", re.DOTALL)


def preview(visit: Visit) -> Response:
    """No script ever runs. Images on other hosts, which may count a view, load only if asked."""
    campaign, ad = _asked_for(visit)
    if (creative := campaign.filled_in(ad).creative) is None:
        raise NotFoundError(f"campaign {quoted(campaign.id)} has no such creative")
    is_html = isinstance(creative, str) and "banner" in markup_of(creative).media
    text = creative if isinstance(creative, str) else json.dumps(creative, ensure_ascii=False)
    parts = creative if isinstance(creative, dict) else None
    policy = _PREVIEW_POLICY.format("https:" if visit.asked("images") else "")
    return HTMLResponse(
        rendered("preview.html", is_html=is_html, text=text, parts=parts),
        headers={"Content-Security-Policy": policy, "Referrer-Policy": "no-referrer"},
    )


def open_form(visit: Visit) -> Response:
    """Show the form for an ad, or for a new one if the request names no `ad`."""
    campaign, ad = _asked_for(visit)
    return visit.page("ad_form.html", campaign=campaign, ad=ad, form=_form(visit, campaign, ad))


def save(visit: Visit) -> Response:
    campaign, ad = _asked_for(visit)
    (form := _form(visit, campaign, ad)).fill_from(visit)
    try:
        new = _with_ad(campaign, ad, form.typed)
        changes = visit.access.edit(_edit_to(new, form)).changes
    except InputError as error:
        status = form.reject(error)
        return visit.page("ad_form.html", status, campaign=campaign, ad=ad, form=form)
    return go_to("/campaign", id=campaign.id, done="saved" if changes else "unchanged")


def remove(visit: Visit) -> Response:
    """This edit overwrites no other field, so it needs no version."""

    def without(document: Document) -> Edit:
        campaign = campaign_in(document, visit.asked("id"))
        place = campaign.ads.index(_ad_in(campaign, visit.asked("ad")))
        written = fields.file_fields(campaign, {}, ())
        del written["ads"][place]
        return merged(document, [read_campaign(written, "without that ad")[0]])

    visit.access.edit(without)
    return go_to("/campaign", id=visit.asked("id"), done="saved")


def _asked_for(visit: Visit) -> tuple[Campaign, Ad | None]:
    campaign, name = campaign_in(visit.access.document(), visit.asked("id")), visit.asked("ad")
    return campaign, _ad_in(campaign, name) if name else None


def _ad_in(campaign: Campaign, name: str) -> Ad:
    if (found := next((each for each in campaign.ads if each.id == name), None)) is None:
        raise NotFoundError(f"campaign {quoted(campaign.id)} has no ad {quoted(name)}")
    return found


def _form(visit: Visit, campaign: Campaign, ad: Ad | None) -> RecordForm:
    closed = ["id"] * bool(ad) + ["bid"] * (not visit.user.may_set(campaign, "product_bids"))
    own = [each for name, each in fields.AD_FIELDS.items() if name not in closed]
    return RecordForm.over({"Ad": own}, campaign, fields.ad_cells(ad) if ad else {})


def _with_ad(campaign: Campaign, ad: Ad | None, typed: fields.Cells) -> Campaign:
    written = fields.file_fields(campaign, {}, ())
    ads: list[dict[str, Any]] = written.setdefault("ads", [])
    if ad is None:
        ads.append({})
    ads[campaign.ads.index(ad) if ad else -1] |= fields.typed_fields(typed)
    try:
        return read_campaign(written, "the form")[0]
    except FieldErrors as error:
        found = ((_FAULT_OF_AN_AD.fullmatch(cause), cause) for _, cause in error.causes)
        causes = [(fault[1], fault[2]) if fault else (None, cause) for fault, cause in found]
        raise FieldErrors(str(error), causes) from None


def _edit_to(new: Campaign, form: RecordForm) -> Callable[[Document], Edit]:
    def edit(document: Document) -> Edit:
        form.require_current(campaign_in(document, new.id))
        return merged(document, [new])

    return edit
