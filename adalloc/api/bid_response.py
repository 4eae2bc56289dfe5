"""A request's decisions as an OpenRTB 2.6 bid response."""

from collections import defaultdict

import msgspec

from adalloc.api.jobs import Question
from adalloc.api.links import notice_url
from adalloc.api.source import ApiSource
from adalloc.billing.tokens import unverified
from adalloc.engine.terms import Sale, sale
from adalloc.model.campaign import Campaign
from adalloc.model.decision import Decision
from adalloc.model.event import Event
from adalloc.model.money import MICROS
from adalloc.settings import Settings

CLICK_MACRO = "${CLICK_URL}"

_MARKUP_TYPES = {"banner": 1, "video": 2, "audio": 3, "native": 4}
_decision = msgspec.json.Decoder(Decision).decode


class Bid(msgspec.Struct, omit_defaults=True):
    id: str
    impid: str
    price: float
    cid: str
    crid: str
    exp: int
    adm: str | None = None
    adomain: list[str] | None = None
    cat: tuple[str, ...] | None = None
    mtype: int | None = None
    w: int | None = None
    h: int | None = None
    dealid: str | None = None
    burl: str | None = None
    lurl: str | None = None
    ext: dict[str, str] | None = None


class SeatBid(msgspec.Struct, omit_defaults=True):
    bid: list[Bid]
    seat: str | None = None


class BidResponse(msgspec.Struct):
    """Prices are CPMs."""

    id: str
    cur: str
    seatbid: list[SeatBid]


def decisions_of(question: Question) -> list[Decision]:
    return list(map(_decision, question.lines))


def bid_response(question: Question, source: ApiSource, settings: Settings) -> BidResponse | None:
    seats, base, links = defaultdict(list), question.base_url, source.links
    for event, decision in zip(question.events, decisions_of(question), strict=True):
        campaign = source.campaign(decision.campaign or decision.test_campaign or "")
        if campaign is None:
            continue
        # A hold is for the price; or if that is a click's, for what the impression is worth.
        token, price = decision.token, decision.test_price_micros or 0
        sold = sale(event, campaign, unverified(token).money if token else price)
        if not (sold.cpm_micros or sold.deal):  # only on a deal may a bid be for nothing
            continue
        click_url = notice_url(base, "click", token or links.token_for(campaign.id))
        bid = _bid(event, campaign, sold, click_url, settings.hold_seconds)
        if token:  # a test has none
            bid.burl, bid.lurl = links.billing_url(base, token), notice_url(base, "cancel", token)
        seats[sold.seat].append(bid)
    if not (seats and (terms := question.events[0].terms)):
        return None
    seatbid = [SeatBid(bids, seat) for seat, bids in seats.items()]
    return BidResponse(terms.request, settings.currency.upper(), seatbid)


def _bid(event: Event, campaign: Campaign, sold: Sale, click_url: str, lifetime: int) -> Bid:
    markup = campaign.creative
    if not (markup is None or isinstance(markup, str)):
        markup = msgspec.json.encode(markup).decode()
    width, height = _size(event, campaign) if sold.media in ("banner", "video") else (None, None)
    return Bid(
        id=event.id,
        impid=str(sold.imp),
        price=sold.cpm_micros / MICROS,
        cid=campaign.id,
        crid=campaign.creative_id or campaign.id,
        exp=min(sold.exp or lifetime, lifetime),
        adm=markup and markup.replace(CLICK_MACRO, click_url),
        adomain=[campaign.advertiser_domain] if campaign.advertiser_domain else None,
        cat=campaign.categories,
        mtype=_MARKUP_TYPES.get(sold.media or ""),
        w=width,
        h=height,
        dealid=sold.deal,
        ext={"click_url": click_url},
    )


def _size(event: Event, campaign: Campaign) -> tuple[int, int] | tuple[None, None]:
    """The first of the imp's sizes that the campaign targets, or else the first of them."""
    offered, targeted = (event.attrs or {}).get("size"), campaign.targeting.include.get("size")
    for size in offered if isinstance(offered, tuple) else ():
        if not targeted or size in targeted:
            width, height = map(int, str(size).split("x"))
            return width, height
    return None, None
