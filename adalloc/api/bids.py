"""POST /openrtb2/bid: a bid request in, and a bid response or 204 out."""

import asyncio
import gzip
import re
import time
from contextlib import suppress

import msgspec
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.bid_response import bid_response, decisions_of
from adalloc.api.committer import Committer
from adalloc.api.http import JSON, Key, read_body
from adalloc.api.jobs import Question, Report, key_of
from adalloc.api.links import base_url
from adalloc.billing.notices import Claim
from adalloc.billing.tokens import unverified
from adalloc.codecs.base import NOT_VALID, describe
from adalloc.codecs.openrtb import OpenRtbCodec
from adalloc.errors import UnavailableError
from adalloc.model.event import MAX_RECORD_BYTES
from adalloc.monitor import metrics
from adalloc.monitor.metrics import Meters
from adalloc.settings import Settings

_OUR_SHARE = 0.8  # of tmax; the rest is for the way here and back
_MOST_BYTES = 4 * MAX_RECORD_BYTES  # of a request's events, each of which repeats its attributes
_TAKES_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))", re.IGNORECASE)
_VERSION = {"X-OpenRTB-Version": "2.6"}


class _Deadline(msgspec.Struct):
    tmax: float | None = None  # milliseconds


_deadline = msgspec.json.Decoder(_Deadline, strict=False).decode
_encode = msgspec.json.Encoder().encode


class Bids:
    def __init__(self, settings: Settings, committer: Committer, meters: Meters) -> None:
        self._settings, self._committer, self._key = settings, committer, Key(settings.api_key)
        self._codec = OpenRtbCodec(settings.currency, holds=True)
        self._missed = meters[metrics.API_MISSED]

    async def post(self, request: Request) -> Response:
        started = time.monotonic()
        self._key.require(request, request.query_params.get("key"))
        body = await read_body(request)
        try:
            question = self._question(body, base_url(request, self._settings))
            tmax = max(_deadline(body).tmax or 0, 0)
        except NOT_VALID as error:
            raise HTTPException(400, describe(error)) from None
        wait = min(_OUR_SHARE * tmax / 1000, 60) - (time.monotonic() - started) if tmax else None
        if not await self._is_answered(question, wait):
            self._missed.inc()
            return Response(None, 204, _VERSION)

        response = bid_response(question, self._committer.source, self._settings)
        if response is None:
            return Response(None, 204, _VERSION)
        if _TAKES_GZIP.search(request.headers.get("accept-encoding", "")):
            headers = _VERSION | {"Content-Encoding": "gzip"}
            return Response(gzip.compress(_encode(response), 1, mtime=0), 200, headers, JSON)
        return Response(_encode(response), 200, _VERSION, JSON)

    def _question(self, body: bytes, base: str) -> Question:
        events, now = self._codec.parse(body), time.time_ns() // 1_000_000
        records, size = [], 0
        for event in events:
            event.ts = now / 1000
            records.append(record := _encode(event))
            if len(record) > MAX_RECORD_BYTES or (size := size + len(record)) > _MOST_BYTES:
                raise HTTPException(413, "the request is too large once each imp has its own copy")
        # Prebid Server may send each imp of one request apart. Nor may an earlier answer be given
        # to a request with other rules. So a repeat has the same id, imps and terms.
        key = key_of("bid", _encode([each.terms for each in events]).decode())
        return Question(events, records, now, key, base)

    async def _is_answered(self, question: Question, wait: float | None) -> bool:
        if wait is not None and wait <= 0:
            return False
        done = self._committer.submit(question)
        await asyncio.wait([done], timeout=wait)
        if done.done():
            done.result()
            return True
        question.is_wanted = False
        done.add_done_callback(lambda _: self._release(question, done))
        return False

    def _release(self, question: Question, done: asyncio.Future[None]) -> None:
        """The holds of bids that were made too late to be sent. Failing that, they expire."""
        if done.exception() or question.is_repeat:
            return
        holds = (unverified(each.token) for each in decisions_of(question) if each.token)
        with suppress(UnavailableError):
            for hold in holds:
                cancelled = self._committer.submit(Report(Claim("cancel", hold, hold.price)))
                cancelled.add_done_callback(asyncio.Future.exception)
