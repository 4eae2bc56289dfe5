"""From a campaign's bid to its ads': which may be shown, and which of those has its turn."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np

from adalloc.allocators.award import OPEN
from adalloc.compiled import compiled
from adalloc.engine.targeting import TargetingIndex
from adalloc.model.ads import AdTable
from adalloc.model.arrays import NONE, Codes, Flags, Floats, Ints, spans, starts_of
from adalloc.model.arrivals import Events, Form
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.draws import uniform

_ROTATION_STREAM = 1 << 42  # of an event's random numbers


class AdMatcher:
    """Time and memory go by the ads that match, however many others there are."""

    def __init__(self, catalog: Catalog, targeting: TargetingIndex) -> None:
        self._ads, self._targeting = catalog.ads, targeting
        ads, campaigns = catalog.ads, catalog.campaigns
        # By campaign.
        self._count = np.diff(ads.first)
        self._creatives = np.bincount(ads.campaign[ads.product == NONE], minlength=len(campaigns))
        self._has_keywords = np.array([bool(c.keyword_bids_micros) for c in campaigns], np.bool_)
        self._has_targeting = np.array([bool(c.targeting.include) for c in campaigns], np.bool_)

    def bids(self, batch: Batch, events: Events) -> Batch:
        """A bid for each ad of the campaigns that bid; or where an event proposes products, for
        each ad of those. A price in the event's `bids` goes before the ad's own."""
        proposals, columns = events.each("products"), events.columns
        proposes = _are_given(proposals)
        if columns is not None and Form.OTHER not in columns.form:
            is_offered = columns.form == Form.OFFERED
        else:
            is_offered = _are_given(events.each("bids"))
        event, ad, price = self._of_campaigns(
            batch.keep_bids(~proposes[batch.event]), events, is_offered
        )
        if proposes.any():
            more = self._of_products(batch, events, proposals, is_offered)
            event, ad, price = map(np.concatenate, zip((event, ad, price), more, strict=True))
        own = self._ads.bid_micros[ad]
        price = np.where((own != NONE) & ~is_offered[event], own, price)
        kept = np.flatnonzero(price >= 0)
        kept = kept[event[kept].argsort(kind="stable")]
        event, ad, price = event[kept], ad[kept], price[kept]
        return batch._replace(
            starts=starts_of(np.bincount(event, minlength=batch.size)),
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
        self,
        batch: Batch,
        events: Events,
        proposals: Sequence[Sequence[str] | None],
        is_offered: Flags,
    ) -> tuple[Ints, Ints, Ints]:
        by_event: list[Ints] = []
        for at, names in enumerate(proposals):
            is_next_slot = at > 0 and names is proposals[at - 1]
            by_event.append(by_event[-1] if is_next_slot else self._for_products(names or ()))
        event, ad = np.arange(batch.size).repeat(list(map(len, by_event))), np.concatenate(by_event)
        campaign = self._ads.campaign[ad]
        price, _ = self._targeting.check(events.each("attrs"), event, campaign)
        if (named := is_offered[event]).any():
            pairs = zip(batch.event.tolist(), batch.campaign.tolist(), strict=True)
            offered = dict(zip(pairs, batch.charge.tolist(), strict=True))
            wanted = zip(event[named].tolist(), campaign[named].tolist(), strict=True)
            price[named] = list(map(offered.get, wanted, repeat(NONE)))
        return event[price != NONE], ad[price != NONE], price[price != NONE]

    def _for_products(self, names: Sequence[str]) -> Ints:
        starts, ads = self._ads.by_product
        known = np.fromiter(
            map(self._ads.products.get, dict.fromkeys(names), repeat(NONE)), np.int64
        )
        known = known[known != NONE]
        return ads[spans(starts[known], starts[known + 1] - starts[known])]


def _are_given(values: Sequence[object]) -> Flags:
    return np.array([each is not None for each in values], np.bool_)


def lacks_size(batch: Batch, events: Events, ads: AdTable) -> Flags:
    """By bid: whether its ad has a size that the event's attribute `size` does not."""
    numbers, size = ads.sizes[0], ads.sizes[1][batch.ad]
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
