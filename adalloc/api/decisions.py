"""POST /v1/decisions: an event in, its decisions out."""

import secrets
import time
from itertools import count, repeat
from typing import Any

import msgspec
from msgspec.structs import replace
from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.committer import Committer
from adalloc.api.http import JSON, Key, is_from_crawler, not_valid, read_body, too_large
from adalloc.api.links import base_url, notice_url
from adalloc.api.source import DecisionRequest, key_of
from adalloc.formats.codecs.base import NOT_VALID
from adalloc.formats.codecs.events import EventCodec
from adalloc.formats.codecs.limits import in_slots, safe_json
from adalloc.model.decision import Decision
from adalloc.model.event import MAX_RECORD_BYTES
from adalloc.model.terms import Terms
from adalloc.settings import Settings

_fields = msgspec.json.Decoder(dict[str, Any], float_hook=float).decode
_encode = msgspec.json.Encoder().encode


class _Ad(msgspec.Struct):
    """What an answer adds to a decision."""

    creative: object = None
    impression_url: str | None = None
    click_url: str | None = None


class DecisionRoute:
    def __init__(self, settings: Settings, committer: Committer) -> None:
        self._settings, self._committer, self._source = settings, committer, committer.source
        self._key = Key(settings.api_key)
        self._codec = EventCodec(settings.currency)
        self._ids = map(f"{secrets.token_hex(8)}-{{}}".format, count(1))

    async def post(self, request: Request) -> Response:
        self._key.require(request)
        try:
            asked = self._decision_request(
                await read_body(request),
                base_url(request, self._settings),
                is_from_crawler(request),
            )
        except NOT_VALID as error:
            raise not_valid(error) from None
        await self._committer.submit(asked)
        lines = map(self._with_ad, asked.decisions, asked.lines, repeat(asked.base_url))
        return Response(b'{"decisions":[%b]}' % b",".join(lines), media_type=JSON)

    def _with_ad(self, won: Decision, line: bytes, base: str) -> bytes:
        source, added = self._source, _Ad()
        if won.campaign:
            token = won.token or won.tracking_token or source.links.token_for(won.campaign)
            urls = notice_url(base, "impression", token), notice_url(base, "click", token)
            added = _Ad((ad := source.ad(won.campaign, won.ad)) and ad.creative, *urls)
        return line[:-1] + b"," + _encode(added)[1:]

    def _decision_request(self, body: bytes, base: str, is_from_crawler: bool) -> DecisionRequest:
        """The body is decoded once, and with an id and our own time it is also the record."""
        fields, now = _fields(safe_json(body)), time.time_ns() // 1_000_000
        if (name := fields.get("id")) is None:
            fields["id"] = next(self._ids)
        fields["ts"] = now / 1000
        fields.pop("outcome", None)  # what became of an ad is for its notices to say
        if len(record := _encode(fields)) > MAX_RECORD_BYTES:
            raise too_large()
        key = None if name is None else key_of("event", name)
        event = self._codec.event_of(fields)
        if is_from_crawler:
            event.terms = replace(event.terms or Terms(event.id), crawler=True)
        if is_from_crawler or event.consent is False:  # so that the user's id is not published
            record = _encode(event)
        return DecisionRequest(in_slots(event), [record], now, key, base)
