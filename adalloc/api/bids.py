"""POST /openrtb2/bid: a bid request in, and a bid response or 204 out."""

import asyncio
import gzip
import math
import re
import time
from contextlib import suppress
from typing import get_args

import msgspec
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.bid_ids import BidIds
from adalloc.api.bid_response import bid_response, decisions_of
from adalloc.api.bid_warnings import BidWarnings
from adalloc.api.committer import Committer
from adalloc.api.http import JSON, Key, not_valid, read_body
from adalloc.api.jobs import Question, Report, key_of
from adalloc.api.links import base_url
from adalloc.engine.billing.notices import Claim
from adalloc.engine.billing.tokens import unverified
from adalloc.errors import UnavailableError
from adalloc.formats.codecs.base import NOT_VALID
from adalloc.formats.codecs.openrtb import OpenRtbCodec, Scheme
from adalloc.model.event import MAX_RECORD_BYTES, Event
from adalloc.monitor import metrics
from adalloc.monitor.metrics import Meters
from adalloc.settings import Settings

_OUR_SHARE = 0.8  # of tmax; the rest is for the way here and back
_MOST_BYTES = 4 * MAX_RECORD_BYTES  # of a request's events, each of which repeats its attributes
_TAKES_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))", re.IGNORECASE)
_VERSION = {"X-OpenRTB-Version": "2.6"}

_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_number = msgspec.json.Decoder(float | None, strict=False).decode
_encode = msgspec.json.Encoder().encode


class Bids:
    def __init__(self, settings: Settings, committer: Committer, meters: Meters) -> None:
        self._settings, self._committer, self._key = settings, committer, Key(settings.api_key)
        self._codecs = {
            scheme: OpenRtbCodec(settings.currency, holds=True, bids_from=scheme)
            for scheme in get_args(Scheme)
        }
        self._ids, self._warnings = BidIds(), BidWarnings()
        self._missed = meters[metrics.API_MISSED]

    async def post(self, request: Request) -> Response:
        started = time.monotonic()
        self._key.require(request, request.query_params.get("key"))
        body, base = await read_body(request), base_url(request, self._settings)
        scheme = "https" if base.startswith("https:") else "http"
        try:
            events = self._codecs[scheme].parse(body)
            fields = _fields(body)
            tmax = _milliseconds(fields.pop("tmax", b"0"))
        except NOT_VALID as error:
            raise not_valid(error) from None
        request_id = events[0].terms.request if events[0].terms else ""
        # The id alone does not make a repeat: some servers send the same one for every page view.
        key = key_of(f"bid {scheme}", _encode(dict(sorted(fields.items()))))
        question = self._question(self._ids.own(events, key), key, base)
        wait = min(_OUR_SHARE * tmax / 1000, 60) - (time.monotonic() - started) if tmax else None
        if not await self._is_answered(question, wait):
            self._missed.inc()
            return Response(None, 204, _VERSION)

        source = self._committer.source
        self._warnings.check(source.rules.engine.catalog, events)
        response = bid_response(request_id, question, source, self._settings)
        if response is None:
            reasons = dict.fromkeys(each.reason for each in decisions_of(question) if each.reason)
            why = {"X-Adalloc-Reason": ", ".join(reasons)} if reasons else {}
            return Response(None, 204, _VERSION | why)
        if _TAKES_GZIP.search(request.headers.get("accept-encoding", "")):
            headers = _VERSION | {"Content-Encoding": "gzip"}
            return Response(gzip.compress(_encode(response), 1, mtime=0), 200, headers, JSON)
        return Response(_encode(response), 200, _VERSION, JSON)

    def _question(self, events: list[Event], key: str, base: str) -> Question:
        now, records, size = time.time_ns() // 1_000_000, [], 0
        for event in events:
            event.ts = now / 1000
            records.append(record := _encode(event))
            if len(record) > MAX_RECORD_BYTES or (size := size + len(record)) > _MOST_BYTES:
                raise HTTPException(413, "the request is too large once each imp has its own copy")
        return Question(events, records, now, key, base, keeps_unserved=False)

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


def _milliseconds(tmax: bytes | msgspec.Raw) -> float:
    """0 means that there is no deadline."""
    with suppress(msgspec.DecodeError):
        if math.isfinite(stated := _number(tmax) or 0):
            return max(stated, 0.0)
    raise ValueError("tmax is not a number of milliseconds")
