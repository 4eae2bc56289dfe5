"""/v1/campaigns. A campaign is read and written as in a JSON campaign file.

Its version is a hash of its fields. So an edit by any means changes it, `campaigns load` too, and
the editors of different campaigns never get in each other's way.
"""

import logging
from collections.abc import Callable
from hashlib import blake2b
from typing import Any
from urllib.parse import quote

import msgspec
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.http import JSON
from adalloc.codecs.base import NOT_VALID, describe
from adalloc.codecs.safe_json import safe_json
from adalloc.files.campaigns import read_campaign
from adalloc.files.clauses import load_json
from adalloc.files.columns import field_named
from adalloc.files.export import campaign_json
from adalloc.model.advertiser import advertisers_of
from adalloc.model.campaign import Campaign, Status
from adalloc.model.edits import changes, loaded_over
from adalloc.store.campaigns import edit_campaigns, read_document
from adalloc.store.connection import Store
from adalloc.text import quoted

log = logging.getLogger(__name__)

Fields = dict[str, Any]

_BODY = "the body"


def list_all(store: Store, _: Request, __: bytes) -> Response:
    listed = b",".join(map(_with_version, read_document(store).campaigns))
    return Response(b'{"campaigns":[%b]}' % listed, media_type=JSON)


def read(store: Store, request: Request, _: bytes) -> Response:
    return _answer(_find(read_document(store).campaigns, request))


def create(store: Store, _: Request, body: bytes) -> Response:
    new, warnings = read_campaign(_fields(body)[0], _BODY)

    def add(stored: list[Campaign]) -> list[Campaign]:
        if any(each.id == new.id for each in stored):
            raise HTTPException(409, f"there is a campaign {quoted(new.id)} already")
        return [*stored, new]

    _edit(store, add)
    answer = _answer(new, warnings, 201)
    answer.headers["Location"] = f"/v1/campaigns/{quote(new.id, safe='')}"
    return answer


def replace(store: Store, request: Request, body: bytes) -> Response:
    return _rewrite(store, request, body, lambda was: {"id": was.id})


def change(store: Store, request: Request, body: bytes) -> Response:
    return _rewrite(store, request, body, lambda was: load_json(campaign_json(was).decode()))


def pause(store: Store, request: Request, _: bytes) -> Response:
    return _set_status(store, request, "paused")


def resume(store: Store, request: Request, _: bytes) -> Response:
    return _set_status(store, request, "active")


def remove(store: Store, request: Request, _: bytes) -> Response:
    def without(stored: list[Campaign]) -> list[Campaign]:
        was = _find(stored, request)
        _require_version(was, request, request.query_params.get("version"))
        left = [each for each in stored if each is not was]
        if _budgets(left) - _budgets(stored):
            cause = f"only it states a budget of {quoted(was.advertiser)}, which others share"
            raise HTTPException(409, f"{cause}: state that in one of them first")
        return left

    _edit(store, without)
    return Response(status_code=204)


def _rewrite(
    store: Store, request: Request, body: bytes, kept: Callable[[Campaign], Fields]
) -> Response:
    """With the body's fields, and those of `kept` that it does not name."""
    given, version = _fields(body)
    named, warnings = set(map(field_named, given)), list[str]()

    def rewritten(was: Campaign) -> Campaign:
        _require_version(was, request, version)
        rest = {name: value for name, value in kept(was).items() if name not in named}
        new, warnings[:] = read_campaign(rest | given, _BODY)
        if new.id != was.id:
            raise HTTPException(400, f"{_BODY}, field id: spend is kept by id, so it cannot change")
        return loaded_over([was], [new])[0]

    return _answer(_edit_one(store, request, rewritten), warnings)


def _set_status(store: Store, request: Request, status: Status) -> Response:
    """It overwrites nothing else, so it needs no version; but one that is given must be current."""

    def with_status(was: Campaign) -> Campaign:
        if "if-match" in request.headers:
            _require_version(was, request, None)
        return was.model_copy(update={"status": status})

    return _answer(_edit_one(store, request, with_status))


def _edit_one(store: Store, request: Request, edit: Callable[[Campaign], Campaign]) -> Campaign:
    def edited(stored: list[Campaign]) -> list[Campaign]:
        was = _find(stored, request)
        return [edit(each) if each is was else each for each in stored]

    return _find(_edit(store, edited), request)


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
    tags = request.headers.get("if-match", "").split(",")
    # A proxy that compresses an answer marks its tag as weak.
    given = {each.strip().removeprefix("W/").strip('"') for each in tags} - {""}
    if not given and version is None:
        raise HTTPException(428, "send the version that you read, as If-Match or as `version`")
    if not {_version(campaign), "*"} & (given or {str(version)}):
        cause = f"campaign {quoted(campaign.id)} has changed since you read it: read it again"
        raise HTTPException(412, cause)


def _budgets(campaigns: list[Campaign]) -> set[tuple[object, ...]]:
    return {(a.id, a.daily_budget_micros, a.total_budget_micros) for a in advertisers_of(campaigns)}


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
