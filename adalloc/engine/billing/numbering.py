"""Turn the wins that an outcome holds into one source's numbered holds, and others into tokens."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adalloc.engine.billing.holds import Hold, HoldRecord, mask_name, records_of, tracking_source
from adalloc.engine.billing.viewers import (
    NO_VIEWERS,
    USER,
    flipped,
    masked,
    user_hashes,
    viewer_type,
)
from adalloc.engine.commit import Draft
from adalloc.engine.encode import EventOrigin
from adalloc.engine.frequency import FrequencyCounts
from adalloc.model.arrays import Array, Flags, Ints
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.progress import SourceName
from adalloc.model.structs import from_columns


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
    time, money = chunk.batch.time[events], held.micros[events]
    number, made = first + np.arange(len(events)), np.maximum(time, chunk.clock[events])
    holds, accounts = _holds(
        draft,
        events,
        catalog,
        [source] * len(events),
        number,
        price_micros=held.price_micros[events],
        held_micros=money,
    )
    viewers = _add_viewers(holds, draft.frequency, draft.outcome.bid[events])
    columns = np.array([number, money, *accounts])
    return NewHolds(places.tolist(), holds, records_of(source, made, columns, lifetime, viewers))


def tracked_wins(
    draft: Draft, events: Ints, catalog: Catalog, origin: EventOrigin, wanted: Flags
) -> dict[int, Hold]:
    """By place among these events, for the wanted ones that were won and billed at once."""
    outcome = draft.outcome
    wanted = wanted & (outcome.campaign[events] != NONE)
    if not len(
        places := np.flatnonzero(
            wanted if outcome.held is None else wanted & ~outcome.held.is_held[events]
        )
    ):
        return {}
    sources = [
        tracking_source(origin.source, origin.epoch, each) for each in origin.item[places].tolist()
    ]
    nothing = np.zeros(len(places), np.int64)
    holds, _ = _holds(
        draft,
        events[places],
        catalog,
        sources,
        origin.offset[places],
        price_micros=nothing,
        held_micros=nothing,
    )
    return dict(zip(places.tolist(), holds, strict=True))


def _holds(
    draft: Draft,
    events: Ints,
    catalog: Catalog,
    sources: Sequence[SourceName],
    number: Ints,
    *,
    price_micros: Ints,
    held_micros: Ints,
) -> tuple[list[Hold], tuple[Ints, ...]]:
    """Also returns their ledger rows and days, and their advertisers'."""
    chunk, campaign = draft.chunk, draft.outcome.campaign[events]
    time, shared = chunk.batch.time[events], catalog.advertiser[campaign]
    day, shared_day = catalog.ordinal_dates(time, np.array([campaign, shared]))
    shared_day[shared == NONE] = 0
    holds = list(
        from_columns(
            Hold,
            source=sources,
            number=number.tolist(),
            time=np.maximum(time, chunk.clock[events]).tolist(),
            decision=map(chunk.arrivals.ids.__getitem__, events.tolist()),
            campaign=catalog.account_ids[campaign].tolist(),
            day=day.tolist(),
            advertiser=catalog.account_ids[shared].tolist(),  # only if it has an account
            advertiser_day=shared_day.tolist(),
            per_click=catalog.per_click[campaign].tolist(),
            price_micros=price_micros.tolist(),
            held_micros=held_micros.tolist(),
        )
    )
    _add_ads(holds, draft, events, catalog)
    return holds, (
        catalog.row[campaign],
        day,
        np.where(shared == NONE, NONE, catalog.row[shared]),
        shared_day,
    )


def _add_ads(holds: list[Hold], draft: Draft, events: Ints, catalog: Catalog) -> None:
    """What a notice needs to be put down to its ad, its place and its user."""
    campaign, weight = draft.outcome.campaign[events], draft.lesson_weights[events]
    notes_user = catalog.per_click[campaign] | catalog.ads.has_id[campaign]
    if not len(among := np.flatnonzero(notes_user | (weight > 0))):
        return
    ad, place = draft.outcome.ad[events[among]], draft.chunk.batch.column("place")[events[among]]
    columns = among, catalog.ads.ids[ad], catalog.ads.product_ids[ad], place, weight[among]
    for at, *fields in zip(*(each.tolist() for each in columns), strict=True):
        hold = holds[at]
        hold.ad, hold.product, hold.place, hold.lesson_weight = fields
    among = np.flatnonzero(notes_user)
    users = draft.chunk.arrivals.events.take(events[among].tolist()).each("user")
    if known := [holds[at] for at, user in zip(among.tolist(), users, strict=True) if user]:
        secret = draft.frequency.caps.secret
        hidden = flipped(user_hashes(filter(None, users), secret), map(mask_name, known), secret)
        for hold, user in zip(known, hidden, strict=True):
            hold.user = user


def _add_viewers(holds: list[Hold], frequency: FrequencyCounts, bids: Ints) -> Array:
    """Give a masked viewer to each hold whose bid took frequency counts. Returns them unmasked."""
    caps = frequency.caps
    if not caps.users or not len(counted := np.flatnonzero(caps.of_bid[bids, 0] != NONE)):
        return NO_VIEWERS
    counters = caps.of_bid[bids[counted]]
    counters = counters[:, (counters != NONE).any(axis=0)]
    is_shared = caps.account[counters] >= len(caps.catalog.ids)
    viewers = np.zeros(len(holds), viewer_type(counters.shape[1]))
    viewers["counts"][counted] = (2 * caps.interval[counters] + is_shared) * (counters != NONE)
    hashes = frequency.hashes_of(caps.record[counters[:, 0]])
    viewers["user"][counted] = np.frombuffer(b"".join(hashes), USER)
    capped = [holds[at] for at in counted.tolist()]
    hidden = masked(viewers[counted], map(mask_name, capped), caps.secret)
    for hold, viewer in zip(capped, hidden, strict=True):
        hold.viewer = viewer
    return viewers
