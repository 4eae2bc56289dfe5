"""Frequency counts as the first release keeps them: a key for each user, campaign and period.

While it may have left one, every win is counted there as well as in the user's record, and the
larger count holds. So its workers and ours keep the same caps while they serve side by side.
"""

from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from adalloc.core.views import Views
from adalloc.engine.frequency import Caps, lifetime_of
from adalloc.model.arrays import Ints
from adalloc.model.campaign import Campaign
from adalloc.model.periods import BUCKET, local_time


class Addition(NamedTuple):
    name: str
    added: int
    cap: int
    lifetime: int


def names(caps: Caps, written: int, now: int) -> dict[int, str]:
    """By counter, for those whose key would still be there if it was written at that time."""
    counters = np.flatnonzero(written + lifetime_of(caps.period[caps.record]) > now)
    if not len(counters):
        return {}
    key, bids = blake2b(caps.secret, digest_size=32).digest(), caps.bid[counters]
    times = caps.batch.time[caps.batch.event[bids]]
    columns = counters, caps.record[counters], caps.batch.campaign[bids], times
    found = {}
    for counter, record, index, time in np.column_stack(columns).tolist():
        campaign = caps.catalog.campaigns[index]
        text = f"{_period(campaign, time)} {len(campaign.id)} {campaign.id} {caps.users[record]}"
        found[counter] = blake2b(text.encode(), key=key, digest_size=16).hexdigest()
    return found


def additions(views: Views, added: Ints) -> list[Addition]:
    if not views.single_keys:
        return []
    caps, won = views.caps, np.flatnonzero(added)
    columns = won, added[won], caps.cap[won], lifetime_of(caps.period[caps.record[won]])
    return [
        Addition(views.single_keys[counter], *amounts)
        for counter, *amounts in np.column_stack(columns).tolist()
        if counter in views.single_keys
    ]


def _period(campaign: Campaign, time: int) -> str:
    moment = local_time(time // BUCKET, campaign.timezone)
    if campaign.frequency_period == "hour":
        return moment.isoformat(timespec="hours")
    if campaign.frequency_period == "week":
        return f"week{(moment.toordinal() - 1) // 7}"
    return moment.date().isoformat()
