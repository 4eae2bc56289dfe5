"""What the routes that edit records share: bodies and versions.

A record's version is a hash of its fields. So an edit by any means changes it, `campaigns load`
too, and the editors of different records never get in each other's way.
"""

from collections.abc import Sequence
from hashlib import blake2b
from typing import Any

import msgspec
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.http import JSON, listed_tags
from adalloc.formats.codecs.base import NOT_VALID, describe
from adalloc.formats.codecs.limits import safe_json
from adalloc.formats.files.clauses import load_json
from adalloc.formats.files.export import advertiser_json, campaign_json
from adalloc.model.advertiser import AdvertiserRecord
from adalloc.model.campaign import Campaign
from adalloc.model.edits import Record
from adalloc.text import quoted

Fields = dict[str, Any]

BODY = "the body"


def fields_in(body: bytes, what: str) -> tuple[Fields, object]:
    """Read a record's fields and their version. An answer may be sent back as it is."""
    try:
        fields = load_json(safe_json(body).decode())
        msgspec.json.encode(fields)  # it refuses half of a surrogate pair, which cannot be stored
    except NOT_VALID as error:
        raise HTTPException(400, f"{BODY}: {describe(error)}") from None
    if not isinstance(fields, dict):
        raise HTTPException(400, f"{BODY} must be one {what}, as a JSON object")
    fields.pop("warnings", None)
    return fields, fields.pop("version", None)


def fields_to_create(request: Request, body: bytes, what: str) -> Fields | None:
    """Read the fields of a PUT with `If-None-Match: *`, which creates. Any other gives None."""
    if "*" not in listed_tags(request, "if-none-match"):
        return None
    name, given = request.path_params["id"], fields_in(body, what)[0]
    if given.setdefault("id", name) != name:
        raise HTTPException(400, f"{BODY}, field id: it is not {quoted(name)}, as in the URL")
    return given


def require_version(record: Record, request: Request, version: object) -> None:
    """If-Match goes before `version`."""
    given, current = listed_tags(request, "if-match"), {version_of(record), "*"}
    named = f"{'campaign' if isinstance(record, Campaign) else 'advertiser'} {quoted(record.id)}"
    if current & listed_tags(request, "if-none-match"):
        raise HTTPException(412, f"{named} matches If-None-Match")
    if not given and version is None:
        raise HTTPException(428, "send the version that you read, as If-Match or as `version`")
    if not current & (given or {str(version)}):
        raise HTTPException(412, f"{named} has changed since you read it: read it again")


def require_same_id(was: Record, new: Record) -> None:
    if new.id != was.id:
        raise HTTPException(400, f"{BODY}, field id: spend is kept by id, so it cannot change")


def record_json(record: Record, **more: object) -> bytes:
    if isinstance(record, AdvertiserRecord):
        return advertiser_json(record, version=version_of(record), **more)
    stated = record.model_copy(update={"status": record.status})
    return campaign_json(stated, version=version_of(record), **more)


def answer_with(record: Record, warnings: Sequence[str] = (), status: int = 200) -> Response:
    body = record_json(record, **({"warnings": warnings} if warnings else {}))
    return Response(body, status, {"ETag": f'"{version_of(record)}"'}, JSON)


def version_of(record: Record) -> str:
    fields = record if isinstance(record, Campaign) else record.as_campaign()
    return blake2b(
        fields.model_dump_json(exclude_defaults=True).encode(), digest_size=8
    ).hexdigest()
