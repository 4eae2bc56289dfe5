"""The notices' URLs. An answer below 500 is final: what the notice billed is in Redis."""

import re
from base64 import b64decode
from decimal import Decimal
from typing import cast, get_args

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from adalloc.api.committer import Committer
from adalloc.api.jobs import Report
from adalloc.api.links import NO_HOLD
from adalloc.billing.holds import Hold
from adalloc.billing.notices import TOO_OLD, Claim
from adalloc.model.money import per_impression, to_micros
from adalloc.model.notice import NoticeType
from adalloc.monitor import metrics
from adalloc.monitor.metrics import Meters

_PIXEL = b64decode("R0lGODlhAQABAIAAAAAAAAAAACH5BAEAAAAALAAAAAABAAEAAAICRAEAOw==")  # a clear GIF
_UNCACHED = {"Cache-Control": "no-store"}
_NUMBER = re.compile(r"(\d{1,12}(\.\d{0,40})?|\.\d{1,40})([eE][+-]?0?\d)?", re.ASCII)


class Notices:
    def __init__(self, committer: Committer, meters: Meters) -> None:
        self._committer, self._source = committer, committer.source
        self._invalid = meters[metrics.NOTICES].labels("invalid")

    async def notice(self, request: Request) -> Response:
        if (kind := request.path_params["type"]) not in get_args(NoticeType):
            raise HTTPException(404, "a notice is an impression, a click or a cancel")
        hold = self._hold(request)
        return await self._answer(request, Claim(cast(NoticeType, kind), hold, hold.price))

    async def billed(self, request: Request) -> Response:
        """An impression, at an exchange's price."""
        given = request.path_params
        hold = self._hold(request, given["seal"])
        cleared = cleared_price(given["price"])
        price = hold.price if cleared is None else min(cleared, hold.price)
        return await self._answer(request, Claim("impression", hold, price))

    def _hold(self, request: Request, seal: str | None = None) -> Hold:
        try:
            return self._source.links.signer.verify(request.path_params["token"], seal)
        except ValueError as error:
            self._invalid.inc()
            raise HTTPException(403, str(error)) from None

    async def _answer(self, request: Request, claim: Claim) -> Response:
        report = Report(claim)
        if claim.hold.number != NO_HOLD and request.method != "HEAD":  # which link checkers send
            await self._committer.submit(report)
        if claim.type == "click":  # however old, it leads the visitor on
            campaign = self._source.campaign(claim.hold.campaign)
            if campaign and campaign.landing_url:
                return RedirectResponse(campaign.landing_url, 302, _UNCACHED)
        if report.is_too_old:
            raise HTTPException(410, TOO_OLD)
        if claim.type == "impression" and request.method == "GET":
            return Response(_PIXEL, 200, _UNCACHED, "image/gif")
        return Response(None, 204, _UNCACHED)


def cleared_price(cpm: str) -> int | None:
    """Of one impression, from what stands for ${AUCTION_PRICE}. None if that is not a price."""
    return per_impression(to_micros(Decimal(cpm))) if _NUMBER.fullmatch(cpm) else None
