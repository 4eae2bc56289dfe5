"""/v1/advertisers, with their credits and balances."""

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
from adalloc.formats.files.campaigns import read_advertiser, read_credit
from adalloc.ledger.redis.access import Access, advertiser_in
from adalloc.model.advertiser import AdvertiserRecord
from adalloc.model.document import Document, Edit
from adalloc.model.edits import with_advertiser, without_advertiser
from adalloc.text import quoted


def list_all(access: Access, _: Request, __: bytes) -> Response:
    records = access.document().advertisers
    listed = b",".join(record_json(records[name]) for name in sorted(records))
    return Response(b'{"advertisers":[%b]}' % listed, media_type=JSON)


def read(access: Access, request: Request, _: bytes) -> Response:
    return answer_with(_find(access.document(), request))


def create(access: Access, request: Request, body: bytes) -> Response:
    return _create(access, request, fields_in(body, "advertiser")[0], status_if_taken=409)


def replace(access: Access, request: Request, body: bytes) -> Response:
    if (given := fields_to_create(request, body, "advertiser")) is not None:
        return _create(access, request, given, status_if_taken=412)
    return _rewrite(access, request, body, keeps_unnamed=False)


def change(access: Access, request: Request, body: bytes) -> Response:
    return _rewrite(access, request, body, keeps_unnamed=True)


def remove(access: Access, request: Request, _: bytes) -> Response:
    def without(document: Document) -> Edit:
        was = _find(document, request)
        require_version(was, request, request.query_params.get("version"))
        return without_advertiser(document, was.id)

    access.edit(without)
    return Response(status_code=204)


def balance(access: Access, request: Request, _: bytes) -> Response:
    return as_json(access.balance(request.path_params["id"]))


def credit(access: Access, request: Request, body: bytes) -> Response:
    return _credit(access, request, body, is_refund=False)


def refund(access: Access, request: Request, body: bytes) -> Response:
    return _credit(access, request, body, is_refund=True)


def _credit(access: Access, request: Request, body: bytes, is_refund: bool) -> Response:
    given, name = fields_in(body, "payment")[0], request.path_params["id"]
    if unknown := sorted(given.keys() - {"amount", "reference"}):
        raise HTTPException(400, f"{BODY}: {quoted(unknown[0])} is neither amount nor reference")
    payment = read_credit(name, given.get("amount"), given.get("reference"), is_refund)
    done = access.credit(payment)
    return as_json(access.balance(name), 201 if done.changes else 200)


def _create(access: Access, request: Request, given: Fields, status_if_taken: int) -> Response:
    new = read_advertiser(given, BODY)

    def add(document: Document) -> Edit:
        if new.id in document.advertisers:
            raise HTTPException(status_if_taken, f"there is an advertiser {quoted(new.id)} already")
        return with_advertiser(document, new)

    answer = answer_with(access.edit(add).after.advertisers[new.id], status=201)
    answer.headers["Location"] = f"/v1/advertisers/{quote(new.id, safe='')}"
    return answer


def _rewrite(access: Access, request: Request, body: bytes, keeps_unnamed: bool) -> Response:
    given, version = fields_in(body, "advertiser")

    def rewritten(document: Document) -> Edit:
        was = _find(document, request)
        require_version(was, request, version)
        new = read_advertiser({"id": was.id} | given, BODY, over=was if keeps_unnamed else None)
        require_same_id(was, new)
        return with_advertiser(document, new)

    return answer_with(_find(access.edit(rewritten).after, request))


def _find(document: Document, request: Request) -> AdvertiserRecord:
    return advertiser_in(document, request.path_params["id"])
