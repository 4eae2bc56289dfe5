"""An outlook from a log, sampled as a deployment would have sampled it."""

from collections import Counter
from collections.abc import Collection, Iterable
from hashlib import blake2b

import numpy as np

from adalloc.engine.billing.expected import Expected
from adalloc.engine.billing.history import OutcomeCounts
from adalloc.engine.duplicates import RecentIds
from adalloc.engine.frequency import caps_of
from adalloc.engine.intervals import STEP, neighbours_of
from adalloc.engine.terms import declined
from adalloc.errors import InputError
from adalloc.model.arrays import Floats
from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import Batch
from adalloc.model.calendar import NO_OCCASIONS, Calendar
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.ledger import Ledger
from adalloc.model.sample import DEFAULT_SAMPLE_SIZE
from adalloc.replay.sample import MemorySample
from adalloc.replay.training import ReplayTrainer
from adalloc.trainer.forecasting.history import History
from adalloc.trainer.outlook import DraftCandidates, Outlook

MOST_COUNTERS = 500_000

_Key = tuple[float, ...]


def outlook_of_log(
    catalog: Catalog,
    log: Iterable[Arrivals],
    drafts: Collection[str],
    calendar: Calendar = NO_OCCASIONS,
) -> Outlook:
    candidates, recent = DraftCandidates(catalog, drafts), RecentIds()
    sample, outcomes = MemorySample(DEFAULT_SAMPLE_SIZE), OutcomeCounts(catalog)
    visits = _Visits(catalog)
    for arrivals in map(recent.fresh, log):
        recent.remember(arrivals.ids)
        batch, _ = candidates.batch(arrivals)
        outcomes.add(arrivals, batch, for_sale := np.flatnonzero(declined(arrivals) == 0))
        sample.add(batch := candidates.for_planning(batch), for_sale)
        visits.add(arrivals, batch)
    if (now := History(sample).end) is None:
        raise InputError("the log has no valid events, so there is no traffic to forecast from")
    expected = None
    if catalog.holds.any():
        rates = ReplayTrainer(sample, lessons=outcomes.lessons).learn(catalog, Ledger(), now, [])
        expected = Expected(catalog, Ledger(), now, outcomes.history(), rates)
    return Outlook(
        catalog, History(sample, expected, calendar), now, None, visits.reach(), expected
    )


class _Visits:
    """What each campaign could win under its caps, if it took all that it could and had no rivals.

    A long log keeps only the users with the lowest hashes.
    """

    def __init__(self, catalog: Catalog) -> None:
        self._catalog, self._kept = catalog, 1.0
        # Each key starts with a user's hash, from 0 to 1, and a campaign.
        self._offered: Counter[_Key] = Counter()
        self._allowed: Counter[_Key] = Counter()
        self._wins: Counter[_Key] = Counter()  # then come the cap's account and an interval
        self._uncounted = np.zeros(len(catalog.ids))

    def add(self, arrivals: Arrivals, batch: Batch) -> None:
        caps = caps_of(batch, arrivals.events, self._catalog, b"")
        counter = caps.of_bid.max(axis=1, initial=NONE)
        campaigns = len(self._uncounted)
        self._uncounted += np.bincount(batch.campaign[counter == NONE], minlength=campaigns)
        bids = np.flatnonzero(counter != NONE)
        user = np.array(list(map(_hashed, caps.users)))[caps.record[counter[bids]]]
        bids, user = bids[user < self._kept], user[user < self._kept]
        columns = caps.cap, caps.account, caps.interval, neighbours_of(caps.interval) * STEP
        counters = np.column_stack(columns).tolist()
        visits = zip(user.tolist(), batch.campaign[bids].tolist(), strict=True)
        for visit, drawn in zip(visits, caps.of_bid[bids].tolist(), strict=True):
            self._offer(visit, [counters[at] for at in drawn if at != NONE])
        while max(len(self._wins), len(self._offered)) > MOST_COUNTERS:
            self._kept /= 2
            for counts in (self._offered, self._allowed, self._wins):
                for key in [key for key in counts if key[0] >= self._kept]:
                    del counts[key]

    def _offer(self, visit: _Key, counters: list[list[int]]) -> None:
        self._offered[visit] += 1
        for cap, account, interval, around in counters:
            near = range(interval - around, interval + around + 1, STEP)
            if sum(self._wins.get((*visit, account, each), 0) for each in near) >= cap:
                return
        self._allowed[visit] += 1
        for _, account, interval, _ in counters:
            self._wins[*visit, account, interval] += 1

    def reach(self) -> Floats:
        offered, allowed = self._uncounted.copy(), self._uncounted.copy()
        for total, counts in ((offered, self._offered), (allowed, self._allowed)):
            for (_, campaign), bids in counts.items():
                total[int(campaign)] += bids / self._kept
        return np.divide(allowed, offered, out=np.ones(len(offered)), where=offered > 0)


def _hashed(text: str) -> float:
    return int.from_bytes(blake2b(text.encode(), digest_size=6).digest()) / 2**48
