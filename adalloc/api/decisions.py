"""POST /v1/decisions: an event in, its decisions out."""

import secrets
import time
from itertools import count

import msgspec
from msgspec.structs import replace
from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.committer import Committer
from adalloc.api.http import JSON, Key, is_from_crawler, not_valid, read_body, too_large
from adalloc.api.jobs import Question, key_of
from adalloc.api.links import base_url, notice_url
from adalloc.formats.codecs import make_codec
from adalloc.formats.codecs.base import NOT_VALID
from adalloc.formats.codecs.safe_json import safe_json
from adalloc.formats.codecs.slots import in_slots
from adalloc.model.event import MAX_RECORD_BYTES
from adalloc.model.terms import Terms
from adalloc.settings import Settings

_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_encode = msgspec.json.Encoder().encode


class _Won(msgspec.Struct):
    campaign: str | None
    token: str | None = None
    tracking_token: str | None = None
    ad: str | None = None


class _Ad(msgspec.Struct):
    """What an answer adds to a decision."""

    creative: object = None
    impression_url: str | None = None
    click_url: str | None = None


_won = msgspec.json.Decoder(_Won).decode


class Decisions:
    def __init__(self, settings: Settings, committer: Committer) -> None:
        self._settings, self._committer, self._source = settings, committer, committer.source
        self._key = Key(settings.api_key)
        self._codec = make_codec("events", settings.currency)
        self._ids = map(f"{secrets.token_hex(8)}-{{}}".format, count(1))

    async def post(self, request: Request) -> Response:
        self._key.require(request)
        try:
            question = self._question(
                await read_body(request),
                base_url(request, self._settings),
                is_from_crawler(request),
            )
        except NOT_VALID as error:
            raise not_valid(error) from None
        await self._committer.submit(question)
        lines = [self._with_ad(line, question.base_url) for line in question.lines]
        return Response(b'{"decisions":[%b]}' % b",".join(lines), media_type=JSON)

    def _with_ad(self, line: bytes, base: str) -> bytes:
        won, source, added = _won(line), self._source, _Ad()
        if won.campaign:
            token = won.token or won.tracking_token or source.links.token_for(won.campaign)
            urls = notice_url(base, "impression", token), notice_url(base, "click", token)
            added = _Ad((ad := source.ad(won.campaign, won.ad)) and ad.creative, *urls)
        return line[:-1] + b"," + _encode(added)[1:]

    def _question(self, body: bytes, base: str, is_from_crawler: bool) -> Question:
        """The body becomes a record such as the impressions topic holds, and is read as one."""
        given, now = _fields(safe_json(body)), time.time_ns() // 1_000_000
        name = msgspec.json.decode(given["id"]) if "id" in given else None
        fields: dict[str, object] = {**given, "id": next(self._ids) if name is None else name}
        fields["ts"] = now / 1000
        fields.pop("outcome", None)  # what became of an ad is for its notices to say
        if len(record := _encode(fields)) > MAX_RECORD_BYTES:
            raise too_large()
        key = None if name is None else key_of("event", name)
        (event,) = self._codec.parse(record)
        if is_from_crawler:
            event.terms = replace(event.terms or Terms(event.id), crawler=True)
        if is_from_crawler or event.consent is False:  # so that the user's id is not published
            record = _encode(event)
        return Question(in_slots(event), [record], now, key, base)
