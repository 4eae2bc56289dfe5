"""What a log's outcomes say of shows, clicks and sales, before anything has been served."""

import numpy as np

from adalloc.engine.billing.evidence import RateHistory
from adalloc.engine.billing.holds import would_hold
from adalloc.engine.chances import slots_of
from adalloc.model.arrays import NONE, Array, Ints
from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.lessons import NO_LESSONS, Kind, lessons_of, summed
from adalloc.model.money import MICROS
from adalloc.model.notice import Shown, bought_in, notice_in


class OutcomeCounts:
    """An outcome counts for every ad that could have won, unless it names the winner."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._counts = np.zeros((len(catalog.ids), 3), np.int64)
        self.lessons = NO_LESSONS  # they are from long ago, so that no notice is still to come

    def add(self, arrivals: Arrivals, batch: Batch, among: Ints) -> None:
        catalog, ads = self._catalog, self._catalog.ads
        if not (is_counted := would_hold(catalog, batch) | catalog.optimizes[batch.campaign]).any():
            return
        bids = np.flatnonzero(is_counted & np.isin(batch.event, among))
        if not (len(bids) and arrivals.events.any_has("outcome")):
            return
        outcomes, event, ad = (
            arrivals.events.each("outcome"),
            batch.event[bids],
            batch.column("ad")[bids],
        )
        names = catalog.account_ids[batch.campaign[bids]], ads.ids[ad], ads.product_ids[ad]
        rows = []
        for bid, at, shown in zip(
            bids, event, map(Shown, *names, slots_of(batch)[event]), strict=True
        ):
            if (outcome := outcomes[at]) and outcome.campaign in (None, shown.campaign):
                notice, delays = notice_in(outcome, shown), (outcome.after, outcome.bought_after)
                bought = bought_in(outcome, shown.product) * (notice == "click")
                rows.append((bid, notice is not None, notice == "click", bought, *delays))
        bid, is_shown, is_clicked, bought, after, bought_after = np.array(rows).reshape(-1, 6).T
        bid = bid.astype(np.int64)
        counts = np.column_stack([np.ones(len(bid)), is_shown, is_clicked]).astype(np.int64)
        np.add.at(self._counts, batch.campaign[bid], counts)

        ad, place = batch.column("ad")[bid], batch.column("place")[batch.event[bid]]
        teaches = catalog.learns_clicks[batch.campaign[bid]] | (
            slots_of(batch)[batch.event[bid]] > 0
        )
        quality = batch.column("quality")[bid] * teaches
        every = (
            lessons_of(Kind.WIN, ads.key[ad], place=place, weight=quality),
            lessons_of(
                Kind.SHOWN, ads.key[ad], 1000 * after, place=place, weight=quality * is_shown
            ),
            lessons_of(
                Kind.CLICK, ads.key[ad], 1000 * after, place=place, weight=is_clicked * teaches
            ),
            lessons_of(
                Kind.PRODUCT_CLICK, ads.key[ad], weight=is_clicked * (ads.product[ad] != NONE)
            ),
            lessons_of(
                Kind.SALE,
                ads.key[ad],
                1000 * bought_after,
                weight=bought > 0,
                micros=bought * MICROS,
            ),
        )
        self.lessons = summed(self.lessons, *map(_that_weigh, every))

    def history(self) -> RateHistory:
        counted = zip(self._catalog.ids, self._counts.tolist(), strict=True)
        return {name: (wins, shown, clicked) for name, (wins, shown, clicked) in counted if wins}


def _that_weigh(lessons: Array) -> Array:
    return lessons[lessons["weight"] > 0]
