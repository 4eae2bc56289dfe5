"""Hold each bid to its request's terms: who is blocked, and on which deal and floor it bids."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from adalloc.engine.media import Showing, media_bits
from adalloc.model.arrays import Array, Codes, Flags, Ints, distinct, numbered
from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import Batch
from adalloc.model.campaign import Ad, Campaign
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.crawlers import USER_AGENT, is_crawler
from adalloc.model.decision import Reason
from adalloc.model.event import Event
from adalloc.model.money import per_impression
from adalloc.model.terms import Display, Media, Offer, Terms

DEAL = "deal"  # a campaign that targets this attribute bids on those deals, and not in the open

_NO_TERMS = Terms("")
_bits_of = lru_cache(256)(media_bits)


class WinningOffer(NamedTuple):
    """What a bid response says of a win."""

    imp: str | None
    deal: str | None
    media: Media | None
    exp: int | None
    seat: str | None
    cpm_micros: int


def sale(
    event: Event, campaign: Campaign, price_micros: int, ad: Ad | None = None
) -> WinningOffer | None:
    """For the campaign that won an event, at this price for the impression.

    None if it may not buy the event, which means that it has been edited since it won.
    """
    terms, buyer = event.terms or Terms(event.id), _Buyer.of(campaign)
    showing = Showing.of(campaign, campaign.filled_in(ad))
    offers, _ = buyer.offers_in(terms, showing)
    if not offers:
        return None
    offer = _first_met(offers, price_micros) or Offer(media=offers[0].media)
    usable, _ = showing.fit(media_bits(offer.media), terms.display)
    media = next((each for each in offer.media if media_bits((each,)) & usable), None)
    # Prices are whole micros, so one may meet a floor only once both are rounded.
    cpm = offer.floor_cpm_micros
    cpm = cpm if offer.is_fixed else max(cpm, 1000 * price_micros)
    return WinningOffer(terms.imp, offer.deal, media, terms.exp, buyer.seat, cpm_micros=cpm)


def declined(arrivals: Arrivals) -> Codes:
    """By event: 0, or why nothing at all is sold to it."""
    reasons = np.zeros(len(arrivals), np.uint8)
    for at, terms in enumerate(arrivals.events.terms or ()):
        if terms and terms.crawler:
            reasons[at] = Reason.CRAWLER
        elif terms and (terms.unsupported or terms.test):
            reasons[at] = Reason.UNSUPPORTED if terms.unsupported else Reason.TEST
    for at, agents in enumerate(arrivals.events.attribute(USER_AGENT) or ()):
        if any(map(is_crawler, agents)):
            reasons[at] = Reason.CRAWLER
    return reasons


class Buyers:
    """The campaigns of one catalog, as a request's terms see them."""

    def __init__(self, catalog: Catalog) -> None:
        self._campaigns, self._ads = catalog.campaigns, catalog.ads
        self._buyer: Callable[[int], _Buyer] = cache(lambda at: _Buyer.of(self._campaigns[at]))
        # Markup is read only once its ad has bid in an imp.
        self._showing = np.full(len(catalog.ads), NONE)  # by ad: a place in the list below
        self._showings: list[tuple[Showing, bool]] = []  # each with whether it is on deals
        self._places: dict[tuple[Showing, bool], int] = {}

    def on_terms(self, batch: Batch, given: Sequence[Terms | None], follows: Flags) -> Batch:
        """The batch with its optional columns, and with the price of any deal that fixes one."""
        terms = [each or _NO_TERMS for each in given]
        batch = batch._replace(
            follows=follows.astype(np.int64),
            slots=np.array([each.slots or 0 for each in terms], np.int64),
            holds=np.array([each.hold for each in terms], np.int64),
            slot=np.array([each.slot or 0 for each in terms], np.int64),
            pod=np.array([each.pod for each in terms], np.int64),
        )
        # Most imps have only an open auction, which needs no Python for each bid.
        media = list(map(_open_media, terms))
        reason = np.where(
            self._barred(batch, terms), Reason.BLOCKED, self._unfit(batch, terms, media)
        )
        if any(needs := [each.needs for each in terms]):
            reason = np.where(reason, reason, self._lacking(batch, np.array(needs, object)))
        with_deals = [at for at, each in enumerate(terms) if not (media[at] or each.offers is None)]
        if not (with_deals or reason.any()):
            return batch
        batch = batch._replace(bid_floor=np.where(reason, -reason, batch.floor[batch.event]))
        return self._on_offers(batch, terms, with_deals) if with_deals else batch

    def _unfit(self, batch: Batch, terms: list[Terms], media: list[int]) -> Ints:
        """By bid: 0, or the Reason that its ad does not fit an imp with only an open auction."""
        if not any(media):
            return np.zeros(len(batch.campaign), np.int64)
        imps, imp = numbered(list(zip(media, map(attrgetter("display"), terms), strict=True)))
        showing = self._showings_of(batch)
        count = len(self._showings)
        pairs, place = distinct(imp[batch.event] * count + showing)
        reasons = [_why_unfit(*self._showings[at % count], *imps[at // count]) for at in pairs]
        return np.array(reasons, np.int64)[place]

    def _lacking(self, batch: Batch, needs: Array) -> Ints:
        """By bid: 0, or the Reason that its ad is not what a shop asks for."""
        has_no_product = self._ads.product[batch.column("ad")] == NONE
        reason = (batch.by_bid(needs == "product") & has_no_product) * np.int64(Reason.NO_FIT)
        if (needs_image := batch.by_bid(needs == "image")).any():
            showing = self._showings_of(batch.keep_bids(needs_image))
            has_image = np.array([each.has_image for each, _ in self._showings])[showing]
            reason[needs_image] = Reason.NO_MARKUP * ~has_image
        return np.asarray(reason)

    def _showings_of(self, batch: Batch) -> Ints:
        """Return an entry for each bid."""
        ads = batch.column("ad")
        for ad in set(ads[self._showing[ads] == NONE].tolist()):
            campaign = self._campaigns[self._ads.campaign[ad]]
            showing = Showing.of(campaign, campaign.filled_in(self._ads.stated(ad)))
            found = showing, DEAL in campaign.targeting.include
            self._showing[ad] = self._places.setdefault(found, len(self._places))
            if len(self._places) > len(self._showings):
                self._showings.append(found)
        return np.asarray(self._showing[ads])

    def _barred(self, batch: Batch, terms: list[Terms]) -> Flags:
        """By bid: whether its request's lists keep it out. Requests mostly share their lists."""
        stated, which = numbered(list(map(_lists, terms)))
        if not any(map(any, stated)):
            return np.zeros(len(batch.campaign), np.bool_)
        lists, count = [_Lists(*map(frozenset, each)) for each in stated], len(self._campaigns)
        pairs, place = distinct(which[batch.event] * count + batch.campaign)
        admitted = [lists[at // count].admit(self._buyer(at % count)) for at in pairs]
        return np.asarray(~np.array(admitted, np.bool_)[place])

    def _on_offers(self, batch: Batch, terms: list[Terms], events: list[int]) -> Batch:
        floor, price = batch.bid_floor.tolist(), batch.charge.tolist()
        starts, campaign = batch.starts.tolist(), batch.campaign.tolist()
        showing = self._showings_of(batch).tolist()
        for event in events:
            for bid in range(starts[event], starts[event + 1]):
                if floor[bid] >= 0:
                    buyer, (ad, _) = self._buyer(campaign[bid]), self._showings[showing[bid]]
                    floor[bid], price[bid] = buyer.floor_and_price(terms[event], ad, price[bid])
        charge = np.array(price, np.int64)
        use = np.where(charge == batch.charge, batch.use, charge)
        return batch._replace(bid_floor=np.array(floor, np.int64), charge=charge, use=use)


def _open_media(terms: Terms) -> int:
    """As bits, if an open auction at the event's floor is the only offer; or else 0."""
    if terms.offers is None or len(terms.offers) != 1:
        return 0
    (offer,) = terms.offers
    return 0 if offer.deal is not None else _bits_of(offer.media)


def _why_unfit(ad: Showing, is_on_deals: bool, open_media: int, display: Display | None) -> int:
    if not open_media:
        return 0
    return Reason.BLOCKED if is_on_deals else ad.fit(open_media, display)[1]


class _Buyer(NamedTuple):
    seat: str | None
    domains: frozenset[str]  # its own, and each above that
    categories: list[frozenset[str]]  # each with its parent
    deals: frozenset[str]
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
            per_click=campaign.billed_on == "click",
        )

    def offers_in(self, terms: Terms, ad: Showing) -> tuple[list[Offer], Reason]:
        """Those that it may take; and for when there are none, the reason that got furthest."""
        offers, furthest = [], Reason.BLOCKED
        for offer in filter(self._may_take, terms.offers or ()):
            media, reason = ad.fit(media_bits(offer.media), terms.display)
            if media:
                offers.append(offer)
            else:
                furthest = max(furthest, reason)
        return offers, furthest

    def floor_and_price(self, terms: Terms, ad: Showing, price: int) -> tuple[int, int]:
        """The floor is as in `Batch.bid_floor`."""
        offers, reason = self.offers_in(terms, ad)
        # What a bid for a click is worth is not known yet.
        if not self.per_click and (offer := _first_met(offers, price)):
            return _floor(offer), _floor(offer) if offer.is_fixed else price
        return min(map(_floor, offers), default=-reason), price

    def _may_take(self, offer: Offer) -> bool:
        if offer.deal not in self.deals if self.deals else offer.deal is not None:
            return False
        return not (
            (offer.seats and self.seat not in offer.seats)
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


def _first_met(offers: Sequence[Offer], price: int) -> Offer | None:
    """The first whose floor the price meets."""
    return next((each for each in offers if price >= _floor(each)), None)
