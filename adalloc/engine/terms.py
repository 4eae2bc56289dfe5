"""Hold each bid to its request's terms: who is blocked, and on which deal and floor it bids."""

import re
from collections.abc import Callable, Collection, Sequence
from functools import cache, lru_cache
from operator import attrgetter
from typing import NamedTuple, get_args

import numpy as np

from adalloc.model.arrays import Codes, Flags, numbered
from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import BLOCKED, Batch
from adalloc.model.campaign import Campaign
from adalloc.model.decision import Reason
from adalloc.model.event import Event
from adalloc.model.money import per_impression
from adalloc.model.terms import Media, Offer, Terms

DEAL = "deal"  # a campaign that targets this attribute bids on those deals, and not in the open

_NO_TERMS = Terms("")
_MEDIA = get_args(Media)
_NO_MEDIA = 1 << len(_MEDIA)  # the bit of an imp that names none
_VAST = re.compile(r"\s*(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)?<(VAST|DAAST)\b", re.DOTALL)
_NATIVE = re.compile(r'\s*\{.*"assets"', re.DOTALL)


class Sale(NamedTuple):
    """What a bid response says of a win."""

    imp: str | None
    deal: str | None
    media: Media | None
    exp: int | None
    seat: str | None
    cpm_micros: int


def sale(event: Event, campaign: Campaign, price_micros: int) -> Sale:
    """For the campaign that won an event, at this price for the impression."""
    terms, buyer = event.terms or Terms(event.id), _Buyer.of(campaign)
    offer = buyer.offer_at(terms.offers or (), price_micros) or Offer()
    media = next(iter(buyer.media_in(offer)), None)
    # Prices are whole micros, so one may meet a floor only once both are rounded.
    cpm = offer.floor_cpm_micros
    cpm = cpm if offer.is_fixed else max(cpm, 1000 * price_micros)
    return Sale(terms.imp, offer.deal, media, terms.exp, buyer.seat, cpm)


def declined(arrivals: Arrivals) -> Codes:
    """By event: 0, or why its terms allow no sale at all."""
    reasons = np.zeros(len(arrivals), np.uint8)
    for at, terms in enumerate(arrivals.events.terms or ()):
        if terms and (terms.unsupported or terms.test):
            reasons[at] = Reason.UNSUPPORTED if terms.unsupported else Reason.TEST
    return reasons


class Buyers:
    """The campaigns of one catalog, as a request's terms see them."""

    def __init__(self, campaigns: Sequence[Campaign]) -> None:
        self._buyer: Callable[[int], _Buyer] = cache(lambda at: _Buyer.of(campaigns[at]))
        # By campaign: the media that it may buy in an open auction, as bits.
        in_the_open = [
            DEAL not in each.targeting.include and _NO_MEDIA | _bits(_media_of(each))
            for each in campaigns
        ]
        self._in_the_open = np.array(in_the_open, np.int64)

    def on_terms(self, batch: Batch, given: Sequence[Terms | None], follows: Flags) -> Batch:
        """The batch with its optional columns, and with the price of any deal that fixes one."""
        terms = [each or _NO_TERMS for each in given]
        batch = batch._replace(
            follows=follows.astype(np.int64),
            slots=np.array([each.slots or 0 for each in terms], np.int64),
            holds=np.array([each.hold for each in terms], np.int64),
            slot=np.array([each.slot or 0 for each in terms], np.int64),
        )
        # Most imps have only an open auction, which needs no Python for each bid.
        event, media = batch.event, np.array(list(map(_open_media, terms)), np.int64)
        is_blocked = (media[event] > 0) & (media[event] & self._in_the_open[batch.campaign] == 0)
        is_barred = self._barred(batch, terms)
        with_deals = [
            at for at in np.flatnonzero(media == 0).tolist() if terms[at].offers is not None
        ]
        if not (with_deals or is_blocked.any() or is_barred.any()):
            return batch
        batch = batch._replace(
            bid_floor=np.where(is_blocked | is_barred, BLOCKED, batch.floor[event])
        )
        return self._on_offers(batch, terms, with_deals) if with_deals else batch

    def _barred(self, batch: Batch, terms: list[Terms]) -> Flags:
        """By bid: whether its request's lists keep it out. Requests mostly share their lists."""
        distinct, which = numbered(list(map(_lists, terms)))
        if not any(map(any, distinct)):
            return np.zeros(len(batch.campaign), np.bool_)
        lists, count = [_Lists(*map(frozenset, each)) for each in distinct], len(self._in_the_open)
        pair = which[batch.event] * count + batch.campaign
        pairs, place = np.unique(pair, return_inverse=True)
        admitted = [lists[at // count].admit(self._buyer(at % count)) for at in pairs.tolist()]
        return np.asarray(~np.array(admitted, np.bool_)[place])

    def _on_offers(self, batch: Batch, terms: list[Terms], events: list[int]) -> Batch:
        floor, price = batch.bid_floor.tolist(), batch.charge.tolist()
        starts, campaign = batch.starts.tolist(), batch.campaign.tolist()
        for event in events:
            offers = terms[event].offers or ()
            for bid in range(starts[event], starts[event + 1]):
                if floor[bid] != BLOCKED:
                    buyer = self._buyer(campaign[bid])
                    floor[bid], price[bid] = buyer.floor_and_price(offers, price[bid])
        charge = np.array(price, np.int64)
        use = np.where(charge == batch.charge, batch.use, charge)
        return batch._replace(bid_floor=np.array(floor, np.int64), charge=charge, use=use)


def _open_media(terms: Terms) -> int:
    """As bits, if an open auction at the event's floor is the only offer; or else 0."""
    if terms.offers is None or len(terms.offers) != 1:
        return 0
    (offer,) = terms.offers
    return 0 if offer.deal is not None else _bits(offer.media) or _NO_MEDIA


@lru_cache(maxsize=256)
def _bits(media: Collection[str]) -> int:
    return sum(1 << at for at, each in enumerate(_MEDIA) if each in media)


class _Buyer(NamedTuple):
    seat: str | None
    domains: frozenset[str]  # its own, and each above that
    categories: list[frozenset[str]]  # each with its parent
    deals: frozenset[str]
    media: frozenset[str]
    per_click: bool

    @classmethod
    def of(cls, campaign: Campaign) -> "_Buyer":
        labels = campaign.advertiser_domain.split(".") if campaign.advertiser_domain else []
        codes = [each.lower() for each in campaign.categories or ()]
        return cls(
            seat=campaign.seat or campaign.advertiser,
            domains=frozenset(".".join(labels[at:]) for at in range(len(labels))),
            categories=[frozenset((each, each.partition("-")[0])) for each in codes],
            deals=frozenset(campaign.targeting.include.get(DEAL, ())),
            media=_media_of(campaign),
            per_click=campaign.billed_on == "click",
        )

    def media_in(self, offer: Offer) -> list[Media]:
        return [each for each in offer.media if each in self.media]

    def offer_at(self, offers: Sequence[Offer], price: int) -> Offer | None:
        """The first that it may take, and whose floor the price meets."""
        return next(
            (each for each in filter(self._may_take, offers) if price >= _floor(each)), None
        )

    def floor_and_price(self, offers: Sequence[Offer], price: int) -> tuple[int, int]:
        # What a bid for a click is worth is not known yet.
        if not self.per_click and (offer := self.offer_at(offers, price)):
            return _floor(offer), _floor(offer) if offer.is_fixed else price
        return min(map(_floor, filter(self._may_take, offers)), default=BLOCKED), price

    def _may_take(self, offer: Offer) -> bool:
        if offer.deal not in self.deals if self.deals else offer.deal is not None:
            return False
        return not (
            (offer.media and self.media.isdisjoint(offer.media))
            or (offer.seats and self.seat not in offer.seats)
            or (offer.domains and self.domains.isdisjoint(offer.domains))
            or (offer.is_fixed and self.per_click)
        )


class _Lists(NamedTuple):
    blocked_domains: frozenset[str]
    blocked_categories: frozenset[str]
    blocked_seats: frozenset[str]
    categories: frozenset[str]
    seats: frozenset[str]

    def admit(self, buyer: _Buyer) -> bool:
        """A campaign that does not state something is on no list: neither blocked nor allowed."""
        if buyer.seat in self.blocked_seats or (self.seats and buyer.seat not in self.seats):
            return False
        for codes in buyer.categories:
            if codes & self.blocked_categories or (self.categories and not codes & self.categories):
                return False
        if self.categories and not buyer.categories:
            return False
        return buyer.domains.isdisjoint(self.blocked_domains)


_lists = attrgetter(*_Lists._fields)


def _floor(offer: Offer) -> int:
    """Rounded as a campaign's CPM is, so that a campaign at exactly the floor meets it."""
    return per_impression(offer.floor_cpm_micros)


def _media_of(campaign: Campaign) -> frozenset[str]:
    """Those that it targets; or else those that its creative could be shown as."""
    creative = campaign.creative
    if "media" in campaign.targeting.include:
        return frozenset(campaign.targeting.include["media"])
    if isinstance(creative, dict) and creative.keys() & {"native", "assets"}:
        return frozenset(["native"])
    if isinstance(creative, str):
        if _VAST.match(creative):
            return frozenset(["video", "audio"])
        if _NATIVE.match(creative):
            return frozenset(["native"])
        if creative.lstrip().startswith("<"):
            return frozenset(["banner"])
    return frozenset(_MEDIA)
