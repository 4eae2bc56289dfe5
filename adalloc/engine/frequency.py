"""Frequency caps: which counter, per user, campaign and period, each bid would draw on."""

from dataclasses import dataclass
from hashlib import blake2b

import numpy as np

from adalloc.model.arrays import Ints
from adalloc.model.arrivals import Events
from adalloc.model.batch import Batch
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.periods import BUCKET, DAY, HOUR, local_time

_PERIOD_LENGTH = {"hour": HOUR, "day": DAY + HOUR, "week": 7 * DAY + HOUR}


@dataclass(frozen=True)
class Caps:
    """The frequency counters that one batch may touch."""

    of_bid: Ints  # an index into the lists below, or NONE
    keys: list[str]  # they hold a keyed hash of the user's id, never the id
    cap: Ints
    length: Ints  # of the counter's period, in milliseconds


def caps_of(batch: Batch, events: Events, catalog: Catalog, secret: bytes) -> Caps:
    """An event without a `user` is not capped, as there is nobody to count it against.

    A cap of zero needs no counting, so it holds for those events too.
    """
    of_bid = np.full(len(batch.campaign), NONE)
    index: dict[str, int] = {}
    capped: list[Campaign] = []
    if catalog.capped.any():
        key = blake2b(secret, digest_size=32).digest()
        bids = np.flatnonzero(catalog.capped[batch.campaign])
        users = events.each("user") if len(bids) else []
        for bid, event in zip(bids.tolist(), batch.event[bids].tolist(), strict=True):
            user, campaign = users[event], catalog.campaigns[batch.campaign[bid]]
            if user is None and campaign.frequency_cap:
                continue
            period = _period(campaign, int(batch.time[event]))
            text = f"{period} {len(campaign.id)} {campaign.id} {user}"
            name = blake2b(text.encode(), key=key, digest_size=16).hexdigest()
            of_bid[bid] = index.setdefault(name, len(index))
            if len(capped) < len(index):
                capped.append(campaign)
    cap = np.array([each.frequency_cap for each in capped], np.int64)
    length = np.array([_PERIOD_LENGTH[each.frequency_period] for each in capped], np.int64)
    return Caps(of_bid, list(index), cap, length)


def _period(campaign: Campaign, time: int) -> str:
    """The local hour, date or Monday-to-Sunday week."""
    moment = local_time(time // BUCKET, campaign.timezone)
    if campaign.frequency_period == "hour":
        return moment.isoformat(timespec="hours")
    if campaign.frequency_period == "week":
        return f"week{(moment.toordinal() - 1) // 7}"
    return moment.date().isoformat()
