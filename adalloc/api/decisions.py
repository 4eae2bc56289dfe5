"""POST /v1/decisions: an event in, its decisions out."""

import secrets
import time
from itertools import count

import msgspec
from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.committer import Committer
from adalloc.api.http import JSON, Key, not_valid, read_body, too_large
from adalloc.api.jobs import Question, key_of
from adalloc.api.links import base_url, notice_url
from adalloc.codecs import make_codec
from adalloc.codecs.base import NOT_VALID
from adalloc.codecs.safe_json import safe_json
from adalloc.codecs.slots import in_slots
from adalloc.model.event import MAX_RECORD_BYTES
from adalloc.settings import Settings

_ADS_KEPT = 1000

_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_encode = msgspec.json.Encoder().encode


class _Won(msgspec.Struct):
    campaign: str | None
    token: str | None = None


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
        # Without a hold, a campaign's ad is the same each time, until it or the keys change.
        self._ads: dict[tuple[str | None, str], bytes] = {}
        self._ads_for: object = None

    async def post(self, request: Request) -> Response:
        self._key.require(request)
        try:
            question = self._question(await read_body(request), base_url(request, self._settings))
        except NOT_VALID as error:
            raise not_valid(error) from None
        await self._committer.submit(question)
        lines = [self._with_ad(line, question.base_url) for line in question.lines]
        return Response(b'{"decisions":[%b]}' % b",".join(lines), media_type=JSON)

    def _with_ad(self, line: bytes, base: str) -> bytes:
        won, source = _won(line), self._source
        if won.token:
            return line[:-1] + self._ad(won.campaign, won.token, base)
        catalog, links = source.rules.engine.catalog, source.links
        if self._ads_for != (catalog, links) or len(self._ads) > _ADS_KEPT:
            self._ads_for, self._ads = (catalog, links), {}
        if (ad := self._ads.get((won.campaign, base))) is None:
            token = won.campaign and links.token_for(won.campaign)
            ad = self._ads[won.campaign, base] = self._ad(won.campaign, token, base)
        return line[:-1] + ad

    def _ad(self, name: str | None, token: str | None, base: str) -> bytes:
        """The end of a decision's JSON."""
        ad = _Ad()
        if name and token:
            urls = notice_url(base, "impression", token), notice_url(base, "click", token)
            ad = _Ad((campaign := self._source.campaign(name)) and campaign.creative, *urls)
        return b"," + _encode(ad)[1:]

    def _question(self, body: bytes, base: str) -> Question:
        """The body becomes a record such as the impressions topic holds, and is read as one."""
        given, now = _fields(safe_json(body)), time.time_ns() // 1_000_000
        name = msgspec.json.decode(given["id"]) if "id" in given else None
        fields: dict[str, object] = {**given, "id": next(self._ids) if name is None else name}
        fields["ts"] = now / 1000
        fields.pop("outcome", None)  # what became of an ad is for its notices to say
        if len(record := _encode(fields)) > MAX_RECORD_BYTES:
            raise too_large()
        key = None if name is None else key_of("event", name)
        return Question(in_slots(*self._codec.parse(record)), [record], now, key, base)
