"""Bids for campaigns that are not booked yet."""

from collections.abc import Collection

import numpy as np
from msgspec.structs import replace

from adalloc.engine.candidates import Candidates
from adalloc.engine.targeting import TargetingIndex
from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.money import MICROS


class DraftCandidates(Candidates):
    """A draft bids where its targeting matches, even if an event's `bids` leave it out."""

    def __init__(self, catalog: Catalog, drafts: Collection[str]) -> None:
        super().__init__(catalog)
        self._drafts = [each for each in catalog.campaigns if each.id in drafts]
        self._index = TargetingIndex(self._drafts)

    def batch(self, arrivals: Arrivals) -> tuple[Batch, int]:
        if not self._drafts:
            return super().batch(arrivals)
        events = list(arrivals.events)
        starts, draft, price = self._index.match([event.attrs for event in events])
        for at in np.flatnonzero(np.diff(starts)).tolist():
            if (stated := events[at].bids) is not None:
                bids = range(*starts[at : at + 2])
                own = {self._drafts[draft[bid]].id: price[bid] / MICROS for bid in bids}
                events[at] = replace(events[at], bids=own | stated)
        return super().batch(Arrivals.of(events, arrivals.time))
