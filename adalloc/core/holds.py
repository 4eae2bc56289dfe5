"""Turn the wins that an outcome holds into one source's numbered holds."""

from typing import NamedTuple

import numpy as np

from adalloc.billing.holds import Hold, HoldRecord, records_of
from adalloc.core.ledger import Draft
from adalloc.model.arrays import Ints
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.progress import SourceName


class NewHolds(NamedTuple):
    places: list[int]  # among the source's events
    holds: list[Hold]
    records: list[HoldRecord]


def new_holds(
    draft: Draft, events: Ints, catalog: Catalog, source: SourceName, first: int, lifetime: int
) -> NewHolds:
    """For these of the draft's events, numbered from `first`."""
    chunk, held = draft.chunk, draft.outcome.held
    if held is None or not len(places := np.flatnonzero(held.is_held[events])):
        return NewHolds([], [], [])
    events = events[places]
    time, campaign, money = (
        chunk.batch.time[events],
        draft.outcome.campaign[events],
        held.money[events],
    )
    number, made = first + np.arange(len(events)), np.maximum(time, chunk.clock[events])
    day, shared = catalog.ordinal_dates(time, campaign), catalog.advertiser[campaign]
    shared_day = np.where(shared == NONE, 0, catalog.ordinal_dates(time, shared))
    shared_row = np.where(shared == NONE, NONE, catalog.row[shared])
    columns = np.array([number, money, catalog.row[campaign], day, shared_row, shared_day])

    # An advertiser is named only if it has an account, and so a limit.
    names = catalog.account_ids
    ids = map(chunk.arrivals.ids.__getitem__, events.tolist())
    rest = names[campaign], day, names[shared], shared_day, catalog.per_click[campaign]
    fields = (each.tolist() for each in (*rest, held.price[events], money))
    holds = map(Hold, [source] * len(events), number.tolist(), made.tolist(), ids, *fields)
    return NewHolds(places.tolist(), list(holds), records_of(source, made, columns, lifetime))
