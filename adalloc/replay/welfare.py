"""What wins are worth to those who bid for them, by a log's outcomes.

Revenue is no measure of an auction, since it rewards propping up prices. *Liquid welfare* is: the
sum of each bidder's value, cut at its budgets. With fixed prices the two are the same.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date

import numpy as np

from adalloc.engine.decide import Outcome
from adalloc.model.arrays import NONE, Flags, Floats, Ints, distinct
from adalloc.model.batch import Batch, Chunk
from adalloc.model.catalog import Catalog
from adalloc.model.columns import FIXED, OWN_BID
from adalloc.model.counters import COUNTER_ROWS, MONEY_COUNTERS
from adalloc.model.event import EventOutcome
from adalloc.model.money import MICROS
from adalloc.model.notice import Shown, bought_in
from adalloc.model.periods import FOR_EVER, dates_of
from adalloc.replay.notices import notice_for


def worth_of(
    batch: Batch,
    bids: Ints,
    outcomes: Sequence[EventOutcome | None],
    catalog: Catalog,
    lifetime: int,
) -> tuple[Flags, Flags, Floats]:
    """For each of these bids, had it won: whether it is shown, and clicked, and its worth in
    micros.

    That is its bid, if the notice that it is billed on comes; or its sales over its target return.
    """
    event, campaign, ad = batch.event[bids], batch.campaign[bids], batch.column("ad")[bids]
    names = catalog.account_ids[campaign], catalog.ads.ids[ad], catalog.ads.product_ids[ad]
    pairs = list(
        zip(
            map(outcomes.__getitem__, event.tolist()),
            map(Shown, *names, batch.column("slot")[event].tolist()),
            strict=True,
        )
    )
    notices = [notice_for(outcome, shown, lifetime) for outcome, shown in pairs]
    is_shown = np.array([each is not None for each in notices], np.bool_)
    is_clicked = np.array([each == "click" for each in notices], np.bool_)
    is_billed = np.where(
        catalog.per_click[campaign], is_clicked, is_shown | ~catalog.holds[campaign]
    )
    worth = (batch.charge[bids] * is_billed).astype(np.float64)
    for at in np.flatnonzero(is_clicked & (catalog.pays[campaign] == OWN_BID)).tolist():
        outcome, shown = pairs[at]
        worth[at] = (
            MICROS
            * bought_in(outcome or EventOutcome(), shown.product)
            / catalog.target_roas[campaign[at]]
        )
    return is_shown, is_clicked, worth


class Welfare:
    """Follows the wins of one run's auction campaigns, by their local dates."""

    def __init__(self, catalog: Catalog, notice_lifetime: int) -> None:
        self._catalog, self._lifetime = catalog, notice_lifetime
        self._worth: dict[int, Floats] = defaultdict(lambda: np.zeros(len(catalog.ids)))

    def add(self, chunk: Chunk, outcome: Outcome) -> None:
        catalog = self._catalog
        won = np.flatnonzero(np.append(catalog.pays, FIXED)[outcome.campaign] != FIXED)
        if not len(won):
            return
        outcomes, campaign = chunk.arrivals.events.each("outcome"), outcome.campaign[won]
        *_, worth = worth_of(chunk.batch, outcome.bid[won], outcomes, catalog, self._lifetime)
        day = catalog.ordinal_dates(chunk.batch.time[won], campaign)
        for each in distinct(day)[0]:
            np.add.at(self._worth[each], campaign[day == each], worth[day == each])

    def totals(self) -> tuple[Floats, Floats]:
        """By campaign: its worth, and the part of that within its own and its advertiser's
        budgets."""
        catalog, count = self._catalog, len(self._catalog.ids)
        days, worth = (
            list(map(date.fromordinal, self._worth)),
            np.reshape([*self._worth.values()], (-1, count)),
        )
        whole = worth.sum(axis=0)
        for account in (np.arange(count), catalog.advertiser):
            for counter in MONEY_COUNTERS.tolist():
                window = COUNTER_ROWS[counter].window
                firsts = np.array(
                    [window == FOR_EVER or dates_of(window, day)[0].toordinal() for day in days]
                )
                for among in (firsts == each for each in set(firsts.tolist())):
                    members = account != NONE
                    sums = np.bincount(
                        account[members], worth[among].sum(axis=0)[members], len(catalog.accounts)
                    )
                    cut = np.minimum(catalog.limit[:, counter] / np.maximum(sums, 1), 1)
                    worth[among] *= np.append(cut, 1)[account]
        return whole, worth.sum(axis=0)
