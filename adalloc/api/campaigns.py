"""/v1/campaigns. A campaign is read and written as in a JSON campaign file.

So it has its advertiser's fields too, and to state one of those changes the advertiser.
/v1/products pauses a product in every campaign, as when it is out of stock.
"""

from collections.abc import Container, Iterator
from urllib.parse import quote

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.editing import (
    BODY,
    Fields,
    answer_with,
    fields_in,
    fields_to_create,
    record_json,
    require_same_id,
    require_version,
)
from adalloc.api.http import JSON, as_json
from adalloc.formats.files.campaigns import read_campaign
from adalloc.formats.files.clauses import load_json
from adalloc.formats.files.columns import field_named
from adalloc.formats.files.export import campaign_json
from adalloc.ledger.redis.access import Access, campaign_in
from adalloc.model.advertiser import PREPAID, SHARED_FIELDS, terms_of
from adalloc.model.campaign import Campaign, Status
from adalloc.model.caps import names_a_period
from adalloc.model.document import Document, Edit
from adalloc.model.edits import loaded_over, merged, with_product_status, with_status
from adalloc.text import quoted

_SHARED = {field.removesuffix("_micros"): field for field in SHARED_FIELDS}  # by name in a body


def list_all(access: Access, _: Request, __: bytes) -> Response:
    listed = b",".join(map(record_json, access.document().campaigns))
    return Response(b'{"campaigns":[%b]}' % listed, media_type=JSON)


def read(access: Access, request: Request, _: bytes) -> Response:
    return answer_with(_find(access.document(), request))


def create(access: Access, request: Request, body: bytes) -> Response:
    return _create(access, request, fields_in(body, "campaign")[0], status_if_taken=409)


def replace(access: Access, request: Request, body: bytes) -> Response:
    if (given := fields_to_create(request, body, "campaign")) is not None:
        return _create(access, request, given, status_if_taken=412)
    return _rewrite(access, request, body, keeps_unnamed=False)


def change(access: Access, request: Request, body: bytes) -> Response:
    return _rewrite(access, request, body, keeps_unnamed=True)


def pause(access: Access, request: Request, _: bytes) -> Response:
    return _set_status(access, request, "paused")


def resume(access: Access, request: Request, _: bytes) -> Response:
    return _set_status(access, request, "active")


def remove(access: Access, request: Request, _: bytes) -> Response:
    def without(document: Document) -> Edit:
        was = _find(document, request)
        require_version(was, request, request.query_params.get("version"))
        return Edit(campaigns={was.id: None})

    access.edit(without)
    return Response(status_code=204)


def _create(access: Access, request: Request, given: Fields, status_if_taken: int) -> Response:
    new, warnings = read_campaign(given, BODY)

    def add(document: Document) -> Edit:
        if new.id in document.by_id:
            raise HTTPException(status_if_taken, f"there is a campaign {quoted(new.id)} already")
        return merged(document, [new])

    answer = answer_with(access.edit(add).after.by_id[new.id], warnings, 201)
    answer.headers["Location"] = f"/v1/campaigns/{quote(new.id, safe='')}"
    return answer


def _rewrite(access: Access, request: Request, body: bytes, keeps_unnamed: bool) -> Response:
    given, version = fields_in(body, "campaign")
    named, warnings = {field_named(name): value for name, value in given.items()}, list[str]()

    def rewritten(document: Document) -> Edit:
        was = _find(document, request)
        require_version(was, request, version)
        kept = load_json(campaign_json(was).decode()) if keeps_unnamed else {"id": was.id}
        replaced = {*named, *_SHARED}
        if names_a_period(named.get("frequency_cap")):
            replaced.add("frequency_period")
        rest = {name: each for name, each in kept.items() if name not in replaced}
        new, warnings[:] = read_campaign(rest | given, BODY)
        require_same_id(was, new)
        cleared = []
        if new.advertiser != was.advertiser:
            new = _moved(document, was, new, {*(named if keeps_unnamed else _SHARED)}, warnings)
        elif keeps_unnamed:  # many clients of PUT write null for every field that they do not know
            cleared = [_SHARED[name] for name in _SHARED if name in named]
            warnings.extend(_losses(was, new, cleared))
        return merged(document, loaded_over(document, [new]), cleared)

    return answer_with(_find(access.edit(rewritten).after, request), warnings)


def _moved(
    document: Document,
    was: Campaign,
    new: Campaign,
    named: Container[str | None],
    warnings: list[str],
) -> Campaign:
    """The campaign, with those of its old advertiser's fields that go with it to the new one."""
    old = terms_of(was)
    if new.advertiser in document.advertisers:
        # A body that was read, edited and sent back must not overwrite another advertiser.
        echoed = [field for field, value in terms_of(new).items() if old.get(field) == value]
        ours = (
            f"it was read from {quoted(was.advertiser)}, and {quoted(new.advertiser)} has its own"
        )
        warnings.extend(f"ignoring {field.removesuffix('_micros')}: {ours}" for field in echoed)
        return new.model_copy(update=dict.fromkeys(echoed))
    if old and new.advertiser and len(document.campaigns_of({was.advertiser or ""})) == 1:
        # Its only campaign gives the advertiser a new name, which must not lift its limits.
        unnamed = (field for name, field in _SHARED.items() if name not in named)
        return new.model_copy(update={field: old.get(field) for field in unnamed})
    return new


def _losses(was: Campaign, new: Campaign, cleared: list[str]) -> Iterator[str]:
    for field in cleared:
        if field != PREPAID and getattr(was, field) is not None and getattr(new, field) is None:
            name = field.removesuffix("_micros")
            yield f"no campaign of advertiser {quoted(was.advertiser)} has an {name} now"


def _set_status(access: Access, request: Request, status: Status) -> Response:
    """It overwrites nothing else, so it needs no version; but one that is given must be current."""

    def switched(document: Document) -> Edit:
        was = _find(document, request)
        require_version(was, request, version="*")
        return with_status(document, [was.id], status)

    return answer_with(_find(access.edit(switched).after, request))


def _find(document: Document, request: Request) -> Campaign:
    return campaign_in(document, request.path_params["id"])


def list_paused_products(access: Access, _request: Request, _: bytes) -> Response:
    paused = sorted(access.document().paused_products)
    return as_json({"products": [{"id": each, "status": "paused"} for each in paused]})


def pause_product(access: Access, request: Request, _: bytes) -> Response:
    return _set_product_status(access, request.path_params["id"], "paused")


def resume_product(access: Access, request: Request, _: bytes) -> Response:
    return _set_product_status(access, request.path_params["id"], "active")


def _set_product_status(access: Access, product: str, status: Status) -> Response:
    access.edit(lambda _: with_product_status([product], status))
    return as_json({"id": product, "status": status})
