"""From a campaign's bid to its ads': which may be shown, and which of those has its turn."""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import pairwise, repeat
from operator import iadd, is_

import numpy as np

from adalloc.allocators.award import OPEN
from adalloc.compiled import compiled, compiled_in_place
from adalloc.engine.targeting import TargetingIndex
from adalloc.model.ads import AdTable
from adalloc.model.arrays import NONE, Codes, Flags, Floats, Ints, spans, starts_of
from adalloc.model.arrivals import Events, Form
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.draws import uniform
from adalloc.model.names import NameIndex, names_of

_ROTATION_STREAM = 1 << 42  # of an event's random numbers


class AdMatcher:
    """Time and memory go by the ads that match, however many others there are."""

    def __init__(self, catalog: Catalog, targeting: TargetingIndex) -> None:
        self._ads, self._targeting = catalog.ads, targeting
        ads, campaigns = catalog.ads, catalog.campaigns
        # By campaign.
        self._count = np.diff(ads.first)
        self._creatives = np.bincount(ads.campaign[ads.product == NONE], minlength=len(campaigns))
        self._has_keywords, self._has_targeting = catalog.has_keywords, catalog.has_targeting

    def bids(self, batch: Batch, events: Events) -> Batch:
        """A bid for each ad of the campaigns that bid; or where an event proposes products, for
        each ad of those. A price in the event's `bids` goes before the ad's own."""
        proposes, columns = _are_given(events.each("products")), events.columns
        if columns is not None and Form.OTHER not in columns.form:
            is_offered = columns.form == Form.OFFERED
        else:
            is_offered = _are_given(events.each("bids"))
        event, ad, price = self._of_campaigns(
            batch.keep_bids(~proposes[batch.event]), events, is_offered
        )
        first_slot = np.arange(batch.size)
        if proposes.any():
            first_slot = _first_slots(events)
            leads = np.flatnonzero(proposes & (first_slot == np.arange(batch.size)))
            more = self._of_products(batch, events, leads, is_offered)
            event, ad, price = map(np.concatenate, zip((event, ad, price), more, strict=True))
        own = self._ads.bid_micros[ad]
        price = np.where((own != NONE) & ~is_offered[event], own, price)
        kept = np.flatnonzero(price >= 0)
        kept = kept[event[kept].argsort(kind="stable")]
        sizes = np.bincount(event[kept], minlength=batch.size)
        if proposes.any():  # a request's other slots get copies of its first's bids
            kept = kept[spans(starts_of(sizes)[first_slot], sizes := sizes[first_slot])]
        ad, price = ad[kept], price[kept]
        return batch._replace(
            starts=starts_of(sizes),
            campaign=self._ads.campaign[ad],
            charge=price,
            use=price,
            ad=ad,
        )

    def _of_campaigns(
        self, batch: Batch, events: Events, is_offered: Flags
    ) -> tuple[Ints, Ints, Ints]:
        event, campaign = batch.event, batch.campaign
        count, creatives = self._count[campaign], self._creatives[campaign]
        # The index has found a campaign with creatives, which says nothing of its products.
        if len(mixed := np.flatnonzero((creatives > 0) & (creatives < count) & ~is_offered[event])):
            own = campaign[mixed]
            _, by_keyword = self._targeting.check(events.each("attrs"), event[mixed], own)
            unwanted = mixed[
                ~np.where(self._has_keywords[own], by_keyword, self._has_targeting[own])
            ]
            count[unwanted] = creatives[unwanted]
        return (
            event.repeat(count),
            spans(self._ads.first[campaign], count),
            batch.charge.repeat(count),
        )

    def _of_products(
        self, batch: Batch, events: Events, among: Ints, is_offered: Flags
    ) -> tuple[Ints, Ints, Ints]:
        proposals = events.take(among.tolist()).each("products")
        product = self._products.find(names_of(reduce(iadd, proposals, [])))
        sizes = np.fromiter(map(len, proposals), np.int64, len(among))
        _forget_repeats(product, starts_of(sizes), np.zeros(len(self._ads.products), np.bool_))
        event, product = among.repeat(sizes)[product != NONE], product[product != NONE]
        starts, ads = self._ads.by_product
        first = starts[product]
        count = starts[product + 1] - first
        event, ad = event.repeat(count), ads[spans(first, count)]
        campaign = self._ads.campaign[ad]
        price, _ = self._targeting.check(events.each("attrs"), event, campaign)
        if (named := is_offered[event]).any():
            pairs = zip(batch.event.tolist(), batch.campaign.tolist(), strict=True)
            offered = dict(zip(pairs, batch.charge.tolist(), strict=True))
            wanted = zip(event[named].tolist(), campaign[named].tolist(), strict=True)
            price[named] = list(map(offered.get, wanted, repeat(NONE)))
        return event[price != NONE], ad[price != NONE], price[price != NONE]

    @cached_property
    def _products(self) -> NameIndex:
        return NameIndex(list(self._ads.products))


def _first_slots(events: Events) -> Ints:
    """By event: the first of a run that shares one proposal of products, as equal slots do."""
    shared = list(zip(*map(events.each, ("products", "attrs", "bids")), strict=True))
    first = list(range(len(shared)))
    for at, (before, own) in enumerate(pairwise(shared), 1):
        if own[0] and all(map(is_, before, own)):
            first[at] = first[at - 1]
    return np.array(first, np.int64)


@compiled_in_place
def _forget_repeats(product: Ints, starts: Ints, is_seen: Flags) -> None:
    """Put NONE for each product that its proposal has named before."""
    for proposal in range(len(starts) - 1):
        own = product[starts[proposal] : starts[proposal + 1]]
        for at, each in enumerate(own):
            if each != NONE:
                own[at], is_seen[each] = NONE if is_seen[each] else each, True
        for each in own:
            if each != NONE:
                is_seen[each] = False


def _are_given(values: Sequence[object]) -> Flags:
    return np.array([each is not None for each in values], np.bool_)


def lacks_size(batch: Batch, events: Events, ads: AdTable) -> Flags:
    """By bid: whether its ad has a size that the event's attribute `size` does not."""
    if not (numbers := ads.sizes):
        return np.zeros(len(batch.ad), np.bool_)
    size = ads.size[batch.ad]
    given = events.attribute("size") or () if (size != NONE).any() else ()
    fitting = [
        at * len(numbers) + numbers[s]
        for at, each in enumerate(given)
        for s in each
        if s in numbers
    ]
    return np.asarray((size != NONE) & ~np.isin(batch.event * len(numbers) + size, fitting))


def rotated(batch: Batch, ads: AdTable, obstacle: Codes, upstream: Floats, merit: Floats) -> Batch:
    """With one bid left of each group of ads: one that may win, or else the nearest to that.

    It is the one with the highest chance of a click from `upstream`, and then with the highest
    merit; or where that is NaN, one drawn by weight.
    """
    return batch.keep_bids(_chosen(batch, ads.group, ads.weight, obstacle, upstream, merit))


@compiled
def _chosen(
    batch: Batch, group: Ints, weight: Floats, obstacle: Codes, upstream: Floats, merit: Floats
) -> Flags:
    chosen = np.zeros(len(batch.ad), np.bool_)
    for event, draw in enumerate(batch.draw):
        best, best_rank = NONE, (0, 0.0, 0.0)
        for bid in range(batch.starts[event], batch.starts[event + 1]):
            ad, score = batch.ad[bid], merit[bid]
            if np.isnan(score):  # of exponential waits, each is the shortest by its share of weight
                score = np.log(uniform(draw, 0, _ROTATION_STREAM + ad)) / weight[ad]
            rank = int(256 * (obstacle[bid] == OPEN) + obstacle[bid]), upstream[bid], score
            if best != NONE and group[batch.ad[best]] == group[ad]:
                if rank <= best_rank:
                    continue
                chosen[best] = False
            best, best_rank, chosen[bid] = bid, rank, True
    return chosen
