"""POST /openrtb2/bid: a bid request in, and a bid response or 204 out."""

import asyncio
import gzip
import logging
import math
import re
import time
from collections import OrderedDict
from contextlib import suppress
from typing import get_args

import msgspec
from msgspec.structs import replace
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.bid_response import IMPRESSION_MACRO, bid_response
from adalloc.api.committer import Committer
from adalloc.api.http import JSON, Key, not_valid, read_body
from adalloc.api.links import base_url
from adalloc.api.source import DecisionRequest, NoticeRequest, key_of
from adalloc.engine.billing.notices import Claim
from adalloc.engine.billing.tokens import unverified
from adalloc.errors import UnavailableError
from adalloc.formats.codecs.base import NOT_VALID
from adalloc.formats.codecs.openrtb import OpenRtbCodec
from adalloc.formats.codecs.openrtb.imp import Scheme
from adalloc.model.catalog import Catalog
from adalloc.model.creative import markup_of
from adalloc.model.event import MAX_ID_LENGTH, MAX_RECORD_BYTES, Event
from adalloc.monitor import metrics
from adalloc.monitor.metrics import Meters
from adalloc.settings import Settings
from adalloc.text import quoted

_OUR_SHARE_OF_TMAX = 0.8  # the rest is for the way here and back
_MOST_BYTES = 4 * MAX_RECORD_BYTES  # of a request's events, each of which repeats its attributes
_TAKES_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))", re.IGNORECASE)
_VERSION = {"X-OpenRTB-Version": "2.6"}

_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_number = msgspec.json.Decoder(float | None, strict=False).decode
_encode = msgspec.json.Encoder().encode

_IDS_REMEMBERED = 10_000
_KEY_DIGITS = 16

log = logging.getLogger(__name__)

_NAMES_SHOWN = 5
_NO_MARKUP = "make no bids, as they have no HTML, VAST or native creative, and no creative_id"
_INSECURE = "make no bids where secure=1, as their creatives have http:// URLs"
_UNTRACKED = f"may be played and never billed, as their VAST has no {IMPRESSION_MACRO}"


class BidRoute:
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
        asked = self._decision_request(self._ids.own(events, key), key, base)
        wait = (
            min(_OUR_SHARE_OF_TMAX * tmax / 1000, 60) - (time.monotonic() - started)
            if tmax
            else None
        )
        if not await self._is_answered(asked, wait):
            self._missed.inc()
            return Response(None, 204, _VERSION)

        source = self._committer.source
        self._warnings.check(source.rules.engine.catalog, events)
        response = bid_response(request_id, asked, source, self._settings)
        if response is None:
            reasons = dict.fromkeys(each.reason for each in asked.decisions if each.reason)
            why = {"X-Adalloc-Reason": ", ".join(reasons)} if reasons else {}
            return Response(None, 204, _VERSION | why)
        if _TAKES_GZIP.search(request.headers.get("accept-encoding", "")):
            headers = _VERSION | {"Content-Encoding": "gzip"}
            return Response(gzip.compress(_encode(response), 1, mtime=0), 200, headers, JSON)
        return Response(_encode(response), 200, _VERSION, JSON)

    def _decision_request(self, events: list[Event], key: str, base: str) -> DecisionRequest:
        now, records, size = time.time_ns() // 1_000_000, [], 0
        for event in events:
            event.ts = now / 1000
            records.append(record := _encode(event))
            if len(record) > MAX_RECORD_BYTES or (size := size + len(record)) > _MOST_BYTES:
                raise HTTPException(413, "the request is too large once each imp has its own copy")
        return DecisionRequest(events, records, now, key, base, keeps_unserved=False)

    async def _is_answered(self, asked: DecisionRequest, wait: float | None) -> bool:
        if wait is not None and wait <= 0:
            return False
        done = self._committer.submit(asked)
        await asyncio.wait([done], timeout=wait)
        if done.done():
            done.result()
            return True
        asked.is_wanted = False
        done.add_done_callback(lambda _: self._release(asked, done))
        return False

    def _release(self, asked: DecisionRequest, done: asyncio.Future[None]) -> None:
        """The holds of bids that were made too late to be sent. Failing that, they expire."""
        if done.exception() or asked.is_repeat:
            return
        holds = (unverified(each.token) for each in asked.decisions if each.token)
        with suppress(UnavailableError):
            for hold in holds:
                cancelled = self._committer.submit(
                    NoticeRequest(Claim("cancel", hold, price_micros=hold.price_micros))
                )
                cancelled.add_done_callback(asyncio.Future.exception)


def _milliseconds(tmax: bytes | msgspec.Raw) -> float:
    """0 means that there is no deadline."""
    with suppress(msgspec.DecodeError):
        if math.isfinite(stated := _number(tmax) or 0):
            return max(stated, 0.0)
    raise ValueError("tmax is not a number of milliseconds")


class BidIds:
    """Gives each bid request's events ids of their own.

    Some servers send a stored request's id for every page view. Chance, the sample and a replay's
    repeats all go by an event's id, so each view needs another. The first request that brings an id
    to this process keeps it. Money never rests on that.
    """

    def __init__(self) -> None:
        self._first_key: OrderedDict[str, str] = OrderedDict()  # by id; the latest used is last

    def own(self, events: list[Event], key: str) -> list[Event]:
        """The events of the request with this key, renamed if a different one had their ids."""
        is_reused = False
        for event in events:
            is_reused |= self._first_key.setdefault(event.id, key) != key
            self._first_key.move_to_end(event.id)
        while len(self._first_key) > _IDS_REMEMBERED:
            self._first_key.popitem(last=False)
        return [_renamed(each, f"#{key[:_KEY_DIGITS]}") for each in events] if is_reused else events


def _renamed(event: Event, suffix: str) -> Event:
    terms = event.terms and replace(event.terms, request=event.terms.request + suffix)
    return replace(event, id=(event.id + suffix)[-MAX_ID_LENGTH:], terms=terms)


class BidWarnings:
    """Logs why campaigns cannot bid or bill, since a caller sees only a 204 or another's bid.

    Each warning is given at the first bid request, and again only when its campaigns change.
    """

    def __init__(self) -> None:
        self._checked: Catalog | None = None
        self._named: dict[str, list[str]] = {}  # campaigns, by what is wrong with them
        self._has_warned_of_http = False

    def check(self, catalog: Catalog, events: list[Event]) -> None:
        if catalog is not self._checked:
            self._checked = catalog
            self._check_campaigns(catalog)
        displays = (each.terms and each.terms.display for each in events)
        if not self._has_warned_of_http and any(d and d.has_http_notices for d in displays):
            self._has_warned_of_http = True
            log.warning(
                "imps with secure=1 get no bids, as their notices' URLs would be http: set "
                "ADALLOC_API_URL to the https address at which browsers reach this API"
            )

    def _check_campaigns(self, catalog: Catalog) -> None:
        named: dict[str, list[str]] = {_NO_MARKUP: [], _INSECURE: [], _UNTRACKED: []}
        ads = (
            (c, c.filled_in(ad))
            for c in catalog.campaigns
            for ad in c.ads or [None] * (not c.has_products)
        )
        for campaign, ad in ads:
            markup = markup_of(ad.creative)
            if not (markup.media or ad.creative_id or (ad.media and ad.creative) or ad.product):
                named[_NO_MARKUP].append(campaign.id)
            if not markup.is_secure:
                named[_INSECURE].append(campaign.id)
            if {"video", "audio"} & set(markup.media) and IMPRESSION_MACRO not in markup.text:
                named[_UNTRACKED].append(campaign.id)
        named = {fault: list(dict.fromkeys(names)) for fault, names in named.items()}
        for fault, names in named.items():
            if names and names != self._named.get(fault):
                shown = ", ".join(map(quoted, names[:_NAMES_SHOWN]))
                log.warning("campaigns that %s (%d in all): %s", fault, len(names), shown)
        self._named = named
