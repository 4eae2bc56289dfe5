"""/v1/campaigns. A campaign is read and written as in a JSON campaign file.

Its version is a hash of its fields. So an edit by any means changes it, `campaigns load` too, and
the editors of different campaigns never get in each other's way.
"""

import logging
from collections.abc import Callable, Iterator
from hashlib import blake2b
from typing import Any
from urllib.parse import quote

import msgspec
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.http import JSON, listed_tags
from adalloc.codecs.base import NOT_VALID, describe
from adalloc.codecs.safe_json import safe_json
from adalloc.files.campaigns import read_campaign
from adalloc.files.clauses import load_json
from adalloc.files.columns import field_named
from adalloc.files.export import campaign_json
from adalloc.model.advertiser import SHARED_FIELDS
from adalloc.model.campaign import Campaign, Status
from adalloc.model.edits import changes, dropped_shared_fields, loaded_over, with_shared_fields_kept
from adalloc.store.campaigns import edit_campaigns, read_document
from adalloc.store.connection import Store
from adalloc.text import quoted

log = logging.getLogger(__name__)

Fields = dict[str, Any]

_BODY = "the body"
_SHARED = {field.removesuffix("_micros"): field for field in SHARED_FIELDS}  # by name in a body


def list_all(store: Store, _: Request, __: bytes) -> Response:
    listed = b",".join(map(_with_version, read_document(store).campaigns))
    return Response(b'{"campaigns":[%b]}' % listed, media_type=JSON)


def read(store: Store, request: Request, _: bytes) -> Response:
    return _answer(_find(read_document(store).campaigns, request))


def create(store: Store, _: Request, body: bytes) -> Response:
    return _create(store, _fields(body)[0], status_if_taken=409)


def replace(store: Store, request: Request, body: bytes) -> Response:
    if "*" not in listed_tags(request, "if-none-match"):
        return _rewrite(store, request, body, keeps_unnamed=False)
    name, given = request.path_params["id"], _fields(body)[0]
    if given.setdefault("id", name) != name:
        raise HTTPException(400, f"{_BODY}, field id: it is not {quoted(name)}, as in the URL")
    return _create(store, given, status_if_taken=412)


def change(store: Store, request: Request, body: bytes) -> Response:
    return _rewrite(store, request, body, keeps_unnamed=True)


def pause(store: Store, request: Request, _: bytes) -> Response:
    return _set_status(store, request, "paused")


def resume(store: Store, request: Request, _: bytes) -> Response:
    return _set_status(store, request, "active")


def remove(store: Store, request: Request, _: bytes) -> Response:
    def without(stored: list[Campaign]) -> list[Campaign]:
        was = _find(stored, request)
        _require_version(was, request, request.query_params.get("version"))
        left = [each for each in stored if each is not was]
        if any("budget" in each.field for each in dropped_shared_fields(stored, left)):
            cause = f"only it states a budget of {quoted(was.advertiser)}, which others share"
            raise HTTPException(409, f"{cause}: state that in one of them first")
        return with_shared_fields_kept(stored, left)

    _edit(store, without)
    return Response(status_code=204)


def _create(store: Store, given: Fields, status_if_taken: int) -> Response:
    new, warnings = read_campaign(given, _BODY)

    def add(stored: list[Campaign]) -> list[Campaign]:
        if any(each.id == new.id for each in stored):
            raise HTTPException(status_if_taken, f"there is a campaign {quoted(new.id)} already")
        return [*stored, new]

    _edit(store, add)
    answer = _answer(new, warnings, 201)
    answer.headers["Location"] = f"/v1/campaigns/{quote(new.id, safe='')}"
    return answer


def _rewrite(store: Store, request: Request, body: bytes, keeps_unnamed: bool) -> Response:
    given, version = _fields(body)
    named, warnings = {field_named(name): value for name, value in given.items()}, list[str]()
    cleared = {field for name, field in _SHARED.items() if name in named}

    def rewritten(stored: list[Campaign]) -> list[Campaign]:
        was = _find(stored, request)
        _require_version(was, request, version)
        kept = load_json(campaign_json(was).decode()) if keeps_unnamed else {"id": was.id}
        replaced, others = set(named), [each for each in stored if each is not was]
        is_leaving = str(named.get("advertiser", was.advertiser)).strip() != was.advertiser
        if is_leaving and any(each.advertiser == was.advertiser for each in others):
            replaced.update(_SHARED)  # they are the old advertiser's, and stay with it
        rest = {name: value for name, value in kept.items() if name not in replaced}
        new, warnings[:] = read_campaign(rest | given, _BODY)
        if new.id != was.id:
            raise HTTPException(400, f"{_BODY}, field id: spend is kept by id, so it cannot change")
        edited = _with(stored, *loaded_over([was], [new]))
        on_purpose = cleared if keeps_unnamed and new.advertiser == was.advertiser else ()
        edited = with_shared_fields_kept(stored, edited, on_purpose)
        warnings.extend(_effects_on_others(was, stored, edited))
        return edited

    return _answer(_find(_edit(store, rewritten), request), warnings)


def _effects_on_others(
    was: Campaign, before: list[Campaign], after: list[Campaign]
) -> Iterator[str]:
    advertiser = f"advertiser {quoted(was.advertiser)}"
    for each in changes(before, after):
        if each.field and each.campaign != was.id:
            field = each.field.removesuffix("_micros")
            yield f"{advertiser} keeps its {field}, which {quoted(each.campaign)} now states"
    for dropped in dropped_shared_fields(before, after):
        yield f"no campaign of {advertiser} has an {dropped.field.removesuffix('_micros')} now"


def _set_status(store: Store, request: Request, status: Status) -> Response:
    """It overwrites nothing else, so it needs no version; but one that is given must be current."""

    def with_status(stored: list[Campaign]) -> list[Campaign]:
        was = _find(stored, request)
        _require_version(was, request, version="*")
        return _with(stored, was.model_copy(update={"status": status}))

    return _answer(_find(_edit(store, with_status), request))


def _with(stored: list[Campaign], edited: Campaign) -> list[Campaign]:
    return [edited if each.id == edited.id else each for each in stored]


def _edit(store: Store, edit: Callable[[list[Campaign]], list[Campaign]]) -> list[Campaign]:
    before, after = edit_campaigns(store, edit)
    store.await_replicas()
    for each in changes(before.campaigns, after.campaigns):
        what = f"{each.field} changed" if each.field else "added" if each.after else "removed"
        log.info("campaign %s: %s", quoted(each.campaign), what)
    return after.campaigns


def _find(stored: list[Campaign], request: Request) -> Campaign:
    name = request.path_params["id"]
    for each in stored:
        if each.id == name:
            return each
    raise HTTPException(404, f"there is no campaign {quoted(name)}")


def _fields(body: bytes) -> tuple[Fields, object]:
    """A campaign's, and the version that they were read at. An answer may be sent back as it is."""
    try:
        fields = load_json(safe_json(body).decode())
        msgspec.json.encode(fields)  # it refuses half of a surrogate pair, which cannot be stored
    except NOT_VALID as error:
        raise HTTPException(400, f"{_BODY}: {describe(error)}") from None
    if not isinstance(fields, dict):
        raise HTTPException(400, f"{_BODY} must be one campaign, as a JSON object")
    fields.pop("warnings", None)
    return fields, fields.pop("version", None)


def _require_version(campaign: Campaign, request: Request, version: object) -> None:
    """If-Match goes before `version`."""
    given, current = listed_tags(request, "if-match"), {_version(campaign), "*"}
    if current & listed_tags(request, "if-none-match"):
        raise HTTPException(412, f"campaign {quoted(campaign.id)} matches If-None-Match")
    if not given and version is None:
        raise HTTPException(428, "send the version that you read, as If-Match or as `version`")
    if not current & (given or {str(version)}):
        cause = f"campaign {quoted(campaign.id)} has changed since you read it: read it again"
        raise HTTPException(412, cause)


def _version(campaign: Campaign) -> str:
    return blake2b(
        campaign.model_dump_json(exclude_defaults=True).encode(), digest_size=8
    ).hexdigest()


def _with_version(campaign: Campaign, **more: object) -> bytes:
    stated = campaign.model_copy(update={"status": campaign.status})
    return campaign_json(stated, version=_version(campaign), **more)


def _answer(campaign: Campaign, warnings: list[str] | None = None, status: int = 200) -> Response:
    body = _with_version(campaign, **({"warnings": warnings} if warnings else {}))
    return Response(body, status, {"ETag": f'"{_version(campaign)}"'}, JSON)
