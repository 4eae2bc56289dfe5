"""A request's decisions as an OpenRTB 2.6 bid response."""

from collections import defaultdict

import msgspec

from adalloc.api.links import notice_url
from adalloc.api.source import ApiSource, DecisionRequest
from adalloc.engine.billing.tokens import unverified
from adalloc.engine.terms import WinningOffer, sale
from adalloc.model.campaign import Ad, Campaign
from adalloc.model.creative import markup_of, native_response
from adalloc.model.event import Event
from adalloc.model.money import MICROS
from adalloc.model.terms import Display, Media
from adalloc.settings import Settings

CLICK_MACRO, IMPRESSION_MACRO = "${CLICK_URL}", "${IMPRESSION_URL}"

_MARKUP_TYPES = {"banner": 1, "video": 2, "audio": 3, "native": 4}


class Bid(msgspec.Struct, omit_defaults=True):
    id: str
    impid: str
    price: float
    cid: str
    crid: str
    exp: int
    adm: str | None = None
    adid: str | None = None  # in place of `adm`: an ad that the exchange holds
    adomain: list[str] | None = None
    cat: tuple[str, ...] | None = None
    mtype: int | None = None
    w: int | None = None
    h: int | None = None
    dealid: str | None = None
    attr: tuple[int, ...] | None = None
    dur: int | None = None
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


def bid_response(
    request_id: str, asked: DecisionRequest, source: ApiSource, settings: Settings
) -> BidResponse | None:
    seats, base, links = defaultdict(list), asked.base_url, source.links
    for event, decision in zip(asked.events, asked.decisions, strict=True):
        campaign = source.campaign(decision.campaign or decision.test_campaign or "")
        ad_id = decision.ad or decision.test_ad
        if campaign is None or (ad := source.ad(campaign.id, ad_id)) is None:
            continue
        # A hold is for the price; or if that is a click's, for what the impression is worth.
        token, price = decision.token, decision.test_price_micros or 0
        sold = sale(event, campaign, unverified(token).held_micros if token else price, ad)
        if not (sold and (sold.cpm_micros or sold.deal)):  # only on a deal may a bid be for nothing
            continue
        signed = token or links.token_for(
            campaign.id, ad_id
        )  # a test holds nothing, and has no token
        click_url, billing_url = notice_url(base, "click", signed), links.billing_url(base, signed)
        bid = _bid(decision.id, campaign, ad, sold, settings.hold_seconds)
        bid.w, bid.h = _size(event, campaign, ad, sold.media)
        bid.ext = {"click_url": click_url}
        if markup := _markup(event, ad, sold.media):
            bid.adm = markup.replace(CLICK_MACRO, click_url).replace(IMPRESSION_MACRO, billing_url)
        else:
            bid.adid = ad.creative_id
        if token:
            bid.burl, bid.lurl = billing_url, notice_url(base, "cancel", token)
        seats[sold.seat].append(bid)
    seatbid = [SeatBid(bids, seat) for seat, bids in seats.items()]
    return BidResponse(request_id, settings.currency.upper(), seatbid) if seatbid else None


def _bid(name: str, campaign: Campaign, ad: Ad, sold: WinningOffer, lifetime: int) -> Bid:
    return Bid(
        id=name,
        impid=str(sold.imp),
        price=sold.cpm_micros / MICROS,
        cid=campaign.id,
        crid=ad.creative_id or (campaign.id if ad.id == campaign.id else f"{campaign.id}/{ad.id}"),
        exp=min(sold.exp or lifetime, lifetime),
        adomain=[campaign.advertiser_domain] if campaign.advertiser_domain else None,
        cat=campaign.categories,
        mtype=_MARKUP_TYPES.get(sold.media or ""),
        dealid=sold.deal,
        attr=ad.attributes or None,
        dur=round(ad.duration) if ad.duration else None,
    )


def _markup(event: Event, ad: Ad, media: Media | None) -> str:
    """Return the ad's markup. If it does not suit the medium, the exchange holds the markup."""
    markup = markup_of(ad.creative)
    if media is not None and media not in markup.media:
        return ad.creative if media == ad.media and isinstance(ad.creative, str) else ""
    if media == "native" and (assets := _display(event).assets):
        return native_response(markup, assets, link=CLICK_MACRO)
    return markup.text


def _size(
    event: Event, campaign: Campaign, ad: Ad, media: Media | None
) -> tuple[int, int] | tuple[None, None]:
    """The first of the medium's sizes that the ad has or its campaign targets, or else the first of
    them."""
    if media in ("banner", "video"):
        offered = dict(_display(event).sizes).get(media, (event.attrs or {}).get("size"))
        targeted = (ad.size,) if ad.size else campaign.targeting.include.get("size")
        for size in offered if isinstance(offered, tuple) else ():
            if not targeted or size in targeted:
                width, height = map(int, str(size).split("x"))
                return width, height
    return None, None


def _display(event: Event) -> Display:
    return (event.terms and event.terms.display) or Display()
