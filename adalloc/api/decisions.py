"""POST /v1/decisions: an event in, its decisions out."""

import secrets
import time
from hashlib import blake2b
from itertools import count

import msgspec
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.committer import Committer
from adalloc.api.http import JSON, Key, read_body, too_large
from adalloc.api.source import Question
from adalloc.codecs import make_codec
from adalloc.codecs.base import NOT_VALID, describe
from adalloc.codecs.events import safe_json
from adalloc.model.event import MAX_RECORD_BYTES
from adalloc.settings import Settings

_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_encode = msgspec.json.Encoder().encode


class Decisions:
    def __init__(self, settings: Settings, committer: Committer) -> None:
        self._committer, self._key = committer, Key(settings.api_key)
        self._codec = make_codec("events", settings.currency)
        self._ids = map(f"{secrets.token_hex(8)}-{{}}".format, count(1))

    async def post(self, request: Request) -> Response:
        self._key.require(request)
        try:
            question = self._question(await read_body(request))
        except NOT_VALID as error:
            raise HTTPException(400, describe(error)) from None
        await self._committer.submit(question)
        return Response(b'{"decisions":[%b]}' % b",".join(question.lines), media_type=JSON)

    def _question(self, body: bytes) -> Question:
        """The body becomes a record such as the impressions topic holds, and is read as one."""
        given, now = _fields(safe_json(body)), time.time_ns() // 1_000_000
        name = msgspec.json.decode(given["id"]) if "id" in given else None
        fields: dict[str, object] = {**given, "id": next(self._ids) if name is None else name}
        fields["ts"] = now / 1000
        fields.pop("outcome", None)  # what became of an ad is for its notices to say
        if len(record := _encode(fields)) > MAX_RECORD_BYTES:
            raise too_large()
        key = None if name is None else key_of("event", name)
        return Question(self._codec.parse(record), [record], now, key)


def key_of(kind: str, name: str) -> str:
    """Callers' text stays out of Redis's keys."""
    return blake2b(f"{kind} {name}".encode(), digest_size=16).hexdigest()
