"""The notices' URLs, and POST /v1/purchases. An answer below 500 is final: what the notice billed
or the purchase credited is in Redis.

The exception is a visitor's click, which leads on at once and may be billed later.
"""

import asyncio
import re
import time
from base64 import b64decode
from decimal import Decimal
from typing import cast, get_args

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from adalloc.api.committer import Committer
from adalloc.api.http import Key, is_from_crawler, not_valid, read_body
from adalloc.api.links import NO_HOLD
from adalloc.api.source import NoticeRequest
from adalloc.engine.billing.holds import Hold
from adalloc.engine.billing.notices import TOO_OLD, Claim
from adalloc.engine.billing.settlement import Checkout
from adalloc.errors import UnavailableError
from adalloc.formats.codecs.base import NOT_VALID
from adalloc.formats.codecs.notices import decode_purchase, time_of, user_of
from adalloc.model.money import per_impression, to_micros
from adalloc.model.notice import NoticeType
from adalloc.monitor import metrics
from adalloc.monitor.counting import CRAWLER
from adalloc.monitor.metrics import Meters
from adalloc.settings import Settings

_PIXEL = b64decode("R0lGODlhAQABAIAAAAAAAAAAACH5BAEAAAAALAAAAAABAAEAAAICRAEAOw==")  # a clear GIF
_UNCACHED = {"Cache-Control": "no-store"}
_VISITOR_WAIT_SECONDS = 1.0
_AUDIT = "AUDIT"  # the price when an exchange renders an ad only to check it
_NUMBER = re.compile(r"(\d{1,12}(\.\d{0,40})?|\.\d{1,40})([eE][+-]?0?\d)?", re.ASCII)


class NoticeRoutes:
    def __init__(self, committer: Committer, meters: Meters) -> None:
        self._committer, self._source = committer, committer.source
        self._invalid = meters[metrics.NOTICES].labels("invalid")
        self._by_crawlers = meters[metrics.FILTERED].labels(CRAWLER)

    async def notice(self, request: Request) -> Response:
        if (kind := request.path_params["type"]) not in get_args(NoticeType):
            raise HTTPException(404, "a notice is an impression, a click or a cancel")
        hold = self._hold(request)
        return await self._answer(
            request,
            Claim(
                cast(NoticeType, kind),
                hold,
                price_micros=hold.price_micros,
                time=time.time_ns() // 1_000_000,
            ),
        )

    async def billed(self, request: Request) -> Response:
        """An impression, at an exchange's price."""
        given = request.path_params
        hold = self._hold(request, given["seal"])
        if given["price"].upper() == _AUDIT:
            return _acknowledged(request, "impression")
        cleared = cleared_price(given["price"])
        price = hold.price_micros if cleared is None else min(cleared, hold.price_micros)
        return await self._answer(request, Claim("impression", hold, price_micros=price))

    def _hold(self, request: Request, seal: str | None = None) -> Hold:
        try:
            return self._source.links.signer.verify(request.path_params["token"], seal)
        except ValueError as error:
            self._invalid.inc()
            raise HTTPException(403, str(error)) from None

    async def _answer(self, request: Request, claim: Claim) -> Response:
        notice = NoticeRequest(claim)
        ad = self._source.ad(claim.hold.campaign, claim.hold.ad) if claim.type == "click" else None
        landing_url = ad and ad.landing_url
        if is_from_crawler(request):
            self._by_crawlers.inc()
        elif claim.hold.number != NO_HOLD and request.method != "HEAD":  # which link checkers send
            if landing_url and request.method == "GET":
                await self._bill_now_or_later(request.path_params["token"], notice)
            else:
                await self._committer.submit(notice)
        if landing_url:  # however old, a click leads the visitor on
            return RedirectResponse(landing_url, 302, _UNCACHED)
        if notice.is_too_old:
            raise HTTPException(410, TOO_OLD)
        return _acknowledged(request, claim.type)

    async def _bill_now_or_later(self, token: str, click: NoticeRequest) -> None:
        try:
            await asyncio.wait_for(self._committer.submit(click), _VISITOR_WAIT_SECONDS)
        except (UnavailableError, TimeoutError):
            self._committer.unbilled_clicks.add(token, click)


class PurchaseRoute:
    def __init__(self, settings: Settings, committer: Committer) -> None:
        self._key, self._committer = Key(settings.api_key), committer

    async def post(self, request: Request) -> Response:
        self._key.require(request)
        try:
            purchase = decode_purchase(await read_body(request))
        except NOT_VALID as error:
            raise not_valid(error) from None
        if (user := user_of(purchase.user)) and purchase.consent is not False:
            made = time_of(purchase.ts) or time.time_ns() // 1_000_000
            await self._committer.submit(NoticeRequest(Checkout.of(purchase, user, made)))
        return Response(None, 204)


def _acknowledged(request: Request, kind: NoticeType) -> Response:
    if kind == "impression" and request.method == "GET":
        return Response(_PIXEL, 200, _UNCACHED, "image/gif")
    return Response(None, 204, _UNCACHED)


def cleared_price(cpm: str) -> int | None:
    """Read ${AUCTION_PRICE} as the micros of one impression, or None if it is not a price."""
    return per_impression(to_micros(Decimal(cpm))) if _NUMBER.fullmatch(cpm) else None
