"""The frequency counts that the first release left: a key for each user, campaign and period.

Their names are hashed, so an upgrade cannot move them into the users' records. Until the last of
them has expired, every win is counted there as well, and the larger count holds.
"""

from datetime import date
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from adalloc.engine.frequency import Caps, FrequencyCounts
from adalloc.engine.intervals import BY_DATE, BY_HOUR, BY_WEEK, KINDS, lifetime_of
from adalloc.model.arrays import Ints
from adalloc.model.campaign import Campaign
from adalloc.model.periods import BEGINNING, local_time


class Addition(NamedTuple):
    name: str
    added: int
    cap: int
    lifetime: int


def names(caps: Caps, written: int, now: int) -> dict[int, str]:
    """By counter, for those whose key would still be there if it was written at that time."""
    if written == BEGINNING:
        return {}
    is_kept = (written + lifetime_of(caps.period) > now) & (caps.period % KINDS <= BY_WEEK)
    if not is_kept.any():
        return {}
    counters = np.flatnonzero(is_kept[caps.record] & (caps.account < len(caps.catalog.ids)))
    key = blake2b(caps.secret, digest_size=32).digest()
    columns = counters, caps.record[counters], caps.account[counters], caps.interval[counters]
    found = {}
    for counter, record, index, interval in np.column_stack(columns).tolist():
        campaign = caps.catalog.campaigns[index]
        text = (
            f"{_period(campaign, interval)} {len(campaign.id)} {campaign.id} {caps.users[record]}"
        )
        found[counter] = blake2b(text.encode(), key=key, digest_size=16).hexdigest()
    return found


def additions(frequency: FrequencyCounts, added: Ints) -> list[Addition]:
    if not frequency.single_keys:
        return []
    caps, won = frequency.caps, np.flatnonzero(added)
    columns = won, added[won], caps.cap[won], lifetime_of(caps.period[caps.record[won]])
    return [
        Addition(frequency.single_keys[counter], *amounts)
        for counter, *amounts in np.column_stack(columns).tolist()
        if counter in frequency.single_keys
    ]


def _period(campaign: Campaign, interval: int) -> str:
    place, kind = divmod(interval, KINDS)
    if kind == BY_HOUR:
        return local_time(place, campaign.timezone).isoformat(timespec="hours")
    return date.fromordinal(place).isoformat() if kind == BY_DATE else f"week{place}"
