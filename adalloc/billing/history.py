"""What a log's outcomes say of each campaign's show and click rates."""

import numpy as np

from adalloc.billing.evidence import RateHistory
from adalloc.billing.holds import would_hold
from adalloc.model.arrays import Ints
from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.clicks import is_clicked


class OutcomeCounts:
    """An outcome counts for every campaign that could have won, unless it names the winner."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._counts = np.zeros((len(catalog.ids), 3), np.int64)

    def add(self, arrivals: Arrivals, batch: Batch, among: Ints) -> None:
        catalog = self._catalog
        if not (is_held := would_hold(catalog, batch)).any():
            return
        bids = np.flatnonzero(is_held & np.isin(batch.event, among))
        outcomes = arrivals.events.each("outcome") if len(bids) else []
        if not any(each is not None for each in outcomes):
            return
        rows = []
        for event, at in zip(
            batch.event[bids].tolist(), batch.campaign[bids].tolist(), strict=True
        ):
            outcome, name = outcomes[event], catalog.ids[at]
            if outcome is not None and outcome.campaign in (None, name):
                clicked = is_clicked(outcome, name)
                rows.append((at, 1, outcome.shown or clicked, clicked))
        table = np.array(rows, np.int64).reshape(-1, 4)
        np.add.at(self._counts, table[:, 0], table[:, 1:])

    def history(self) -> RateHistory:
        counted = zip(self._catalog.ids, self._counts.tolist(), strict=True)
        return {name: (wins, shown, clicked) for name, (wins, shown, clicked) in counted if wins}
