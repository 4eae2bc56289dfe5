"""/v1/history: who changed what, and the undo of a change."""

from decimal import Decimal

import msgspec
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.editing import record_json
from adalloc.api.http import JSON
from adalloc.ledger.redis.access import Access
from adalloc.model.history import Change, Json, account_named, record_from
from adalloc.model.money import exact_amount
from adalloc.text import quoted

USUAL_LIMIT, MOST_LISTED = 100, 1000
_PARAMETERS = ("limit", "before", "campaign", "advertiser")
_encode = msgspec.json.Encoder(decimal_format="number").encode


def list_all(access: Access, request: Request, _: bytes) -> Response:
    given = request.query_params
    if unknown := sorted(given.keys() - set(_PARAMETERS)):
        raise HTTPException(400, f"{quoted(unknown[0])} is not one of {', '.join(_PARAMETERS)}")
    if not 1 <= (limit := _number("limit", given.get("limit", str(USUAL_LIMIT)))) <= MOST_LISTED:
        raise HTTPException(400, f"limit: {limit} is not from 1 to {MOST_LISTED:,}")
    before = _number("before", given["before"]) if "before" in given else None
    account = account_named(given.get("campaign"), given.get("advertiser"))
    changes = access.history(limit, before, account)
    return Response(_encode({"changes": list(map(_shown, changes))}), media_type=JSON)


def undo(access: Access, request: Request, _: bytes) -> Response:
    done = access.undo(request.path_params["id"])
    return Response(_encode(_shown(done.changes[-1])), media_type=JSON)


def _number(name: str, text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 20):
        raise HTTPException(400, f"{name}: {quoted(text)} is not a whole number")
    return int(text)


def _shown(change: Change) -> Json:
    shown = {name: getattr(change, name) for name in ("id", "ts", "by", "kind", "record", "undoes")}
    return shown | {side: _side(change, getattr(change, side)) for side in ("before", "after")}


def _side(change: Change, fields: Json | None) -> object:
    """Show one side of a change as the record's own route would."""
    if change.kind == "credit" and fields:
        amount = Decimal(exact_amount(fields["amount_micros"]))
        return {"amount": amount, "reference": fields["reference"]}
    if change.kind == "product":
        return fields
    record = record_from(change.kind, fields)
    return record and msgspec.Raw(record_json(record))
