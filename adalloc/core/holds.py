"""Turn the wins that an outcome holds into one source's numbered holds."""

from typing import NamedTuple

import numpy as np

from adalloc.billing.holds import Hold, HoldRecord, mask_name, records_of
from adalloc.billing.viewers import NO_VIEWERS, USER, masked, viewer_type
from adalloc.core.ledger import Draft
from adalloc.core.views import Views
from adalloc.model.arrays import Array, Ints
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
    holds = list(map(Hold, [source] * len(events), number.tolist(), made.tolist(), ids, *fields))
    viewers = _add_viewers(holds, draft.views, draft.outcome.bid[events])
    return NewHolds(places.tolist(), holds, records_of(source, made, columns, lifetime, viewers))


def _add_viewers(holds: list[Hold], views: Views, bids: Ints) -> Array:
    """Give a masked viewer to each hold whose bid took frequency counts. Returns them unmasked."""
    caps = views.caps
    if not caps.users or not len(counted := np.flatnonzero(caps.of_bid[bids, 0] != NONE)):
        return NO_VIEWERS
    counters = caps.of_bid[bids[counted]]
    counters = counters[:, (counters != NONE).any(axis=0)]
    is_shared = caps.account[counters] >= len(caps.catalog.ids)
    viewers = np.zeros(len(holds), viewer_type(counters.shape[1]))
    viewers["counts"][counted] = (2 * caps.interval[counters] + is_shared) * (counters != NONE)
    hashes = views.hashes_of(caps.record[counters[:, 0]])
    viewers["user"][counted] = np.frombuffer(b"".join(hashes), USER)
    capped = [holds[at] for at in counted.tolist()]
    hidden = masked(viewers[counted], map(mask_name, capped), caps.secret)
    for hold, viewer in zip(capped, hidden, strict=True):
        hold.viewer = viewer
    return viewers
