"""POST /v2/auctions and /v2/events, for shops that use the clients of Topsort's open API."""

import secrets
import time
from collections.abc import Iterator
from itertools import count
from typing import Any

import msgspec
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.committer import Committer
from adalloc.api.http import Key, as_json, is_from_crawler, read_body
from adalloc.api.source import DecisionRequest, NoticeRequest
from adalloc.engine.billing.notices import TOO_OLD, Claim
from adalloc.engine.billing.settlement import Checkout
from adalloc.formats.codecs import topsort
from adalloc.formats.codecs.limits import in_slots
from adalloc.formats.codecs.notices import time_of, user_of
from adalloc.formats.codecs.topsort import Interaction, RefusalError, ShopOrder
from adalloc.model.creative import image_urls
from adalloc.model.notice import NoticeType
from adalloc.monitor import metrics
from adalloc.monitor.counting import CRAWLER
from adalloc.monitor.metrics import Meters
from adalloc.settings import Settings
from adalloc.text import quoted

SHOP = "/v2"


class ShopRoutes:
    def __init__(self, settings: Settings, committer: Committer, meters: Meters) -> None:
        self._key = Key(settings.api_key)
        self._committer, self._source = committer, committer.source
        self._ids = map(f"{secrets.token_hex(8)}-{{}}".format, count(1))
        self._invalid = meters[metrics.NOTICES].labels("invalid")
        self._by_crawlers = meters[metrics.FILTERED].labels(CRAWLER)

    async def auctions(self, request: Request) -> Response:
        self._key.require(request)
        auctions, now = topsort.read_auctions(await read_body(request)), time.time_ns() // 1_000_000
        requests = []
        for at, auction in enumerate(auctions):
            event = topsort.event_for(
                auction, next(self._ids), f"auctions[{at}]", is_from_crawler(request)
            )
            event.ts = now / 1000
            try:
                requests.append(
                    DecisionRequest(in_slots(event), [msgspec.json.encode(event)], now, None, "")
                )
            except ValueError as error:
                raise RefusalError("bad_request", f"auctions[{at}]: {error}") from None
        await self._committer.submit_all(requests)
        results = [
            {
                "resultType": auction.type,
                "winners": list(self._winners(each, auction.type)),
                "error": False,
            }
            for auction, each in zip(auctions, requests, strict=True)
        ]
        return as_json({"results": results}, 201)

    async def other_auctions(self, request: Request) -> Response:
        self._key.require(request)
        kind = quoted(request.path_params["kind"])
        raise RefusalError(
            "bad_request", f"{kind} auctions are not supported, only listings and banners"
        )

    async def events(self, request: Request) -> Response:
        """An id that cannot be used is refused only after the rest of its batch has been
        counted."""
        self._key.require(request)
        events = topsort.read_events(await read_body(request))
        notices, unusable = {}, []
        kinds: dict[NoticeType, list[Interaction]] = {
            "impression": events.impressions,
            "click": events.clicks,
        }
        for kind, given in kinds.items():
            for at, each in enumerate(given):
                made = _time_of(each, place := f"{kind}s[{at}]")
                try:
                    if each.resolved_bid_id:
                        hold = self._source.links.signer.verify(each.resolved_bid_id)
                        claim = Claim(
                            kind,
                            hold,
                            price_micros=hold.price_micros,
                            time=made,
                            user=user_of(each.opaque_user_id),
                        )
                        notices[place] = NoticeRequest(claim)
                except ValueError as error:
                    self._invalid.inc()
                    unusable.append(f"{place}: {error}")
        if is_from_crawler(request):
            self._by_crawlers.inc(len(notices))
            notices = {}
        for at, order in enumerate(events.purchases):
            purchase, made = order.as_purchase(place := f"purchases[{at}]"), _time_of(order, place)
            if user := user_of(order.opaque_user_id):
                notices[place] = NoticeRequest(Checkout.of(purchase, user, made))
        await self._committer.submit_all(list(notices.values()))
        unusable += [f"{place}: {TOO_OLD}" for place, each in notices.items() if each.is_too_old]
        if unusable:
            raise RefusalError(
                "resolved_bid_id_not_found", f"{unusable[0]}. The other events were counted."
            )
        return Response(None, 204)

    def _winners(self, asked: DecisionRequest, kind: str) -> Iterator[dict[str, Any]]:
        won = (each for each in asked.decisions if each.campaign)
        for rank, each in enumerate(won, 1):
            needs_ad = kind == "banners" or not each.product
            ad = self._source.ad(each.campaign, each.ad) if needs_ad else None
            targets = {
                "product": each.product,
                "url": ad and ad.landing_url,
                "vendor": each.advertiser or each.campaign,
            }
            target = next(name for name, value in targets.items() if value)
            winner = {
                "rank": rank,
                "type": target,
                "id": targets[target],
                "resolvedBidId": each.token or each.tracking_token,
                "campaignId": each.campaign,
            }
            urls = image_urls(ad.creative) if ad else []
            yield (
                winner | {"asset": [{"url": url} for url in urls]} if kind == "banners" else winner
            )


def shop_error(error: HTTPException, cause: Exception) -> dict[str, str]:
    """An error's body, as the specification has it."""
    code = "internal_server_error" if error.status_code >= 500 else "bad_request"
    code = "invalid_api_key" if error.status_code == 401 else code
    return {
        "errCode": cause.code if isinstance(cause, RefusalError) else code,
        "message": error.detail,
    }


def _time_of(event: Interaction | ShopOrder, place: str) -> int:
    if (made := time_of(event.occurred_at)) is None:
        raise RefusalError(
            "bad_request", f"{place}: occurredAt {quoted(event.occurred_at)} is not a time"
        )
    return made
