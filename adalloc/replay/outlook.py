"""An outlook from a log, sampled as a deployment would have sampled it."""

from collections import Counter
from collections.abc import Collection, Iterable
from hashlib import blake2b

import numpy as np

from adalloc.billing.expected import Expected
from adalloc.billing.history import OutcomeCounts
from adalloc.engine.duplicates import RecentIds
from adalloc.engine.frequency import caps_of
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
from adalloc.trainer.drafts import DraftCandidates
from adalloc.trainer.forecasting.history import History
from adalloc.trainer.outlook import Outlook

MOST_COUNTERS = 500_000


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
        batch, for_sale = candidates.for_planning(batch), np.flatnonzero(declined(arrivals) == 0)
        sample.add(batch, for_sale)
        outcomes.add(arrivals, batch, for_sale)
        visits.add(arrivals, batch)
    if (now := History(sample).end) is None:
        raise InputError("the log has no valid events, so there is no traffic to forecast from")
    expected = Expected(catalog, Ledger(), now, outcomes.history()) if catalog.holds.any() else None
    return Outlook(
        catalog, History(sample, expected, calendar), now, None, visits.reach(), expected
    )


class _Visits:
    """Bids by frequency counter. A long log keeps only the counters with the lowest hashes."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog, self._kept = catalog, 1.0
        self._bids: Counter[tuple[float, int]] = Counter()  # by hash, from 0 to 1, and campaign
        self._uncounted = np.zeros(len(catalog.ids))

    def add(self, arrivals: Arrivals, batch: Batch) -> None:
        caps = caps_of(batch, arrivals.events, self._catalog, b"")
        counted = caps.of_bid != NONE
        self._uncounted += np.bincount(batch.campaign[~counted], minlength=len(self._uncounted))
        records = zip(caps.period.tolist(), caps.users, strict=True)
        by_record = np.array([_hashed(f"{period} {user}") for period, user in records])
        hashes = by_record[caps.record[caps.of_bid[counted]]]
        kept = hashes < self._kept
        self._bids.update(
            zip(hashes[kept].tolist(), batch.campaign[counted][kept].tolist(), strict=True)
        )
        while len(self._bids) > MOST_COUNTERS:
            self._kept /= 2
            self._bids = Counter({key: n for key, n in self._bids.items() if key[0] < self._kept})

    def reach(self) -> Floats:
        offered, allowed = self._uncounted.copy(), self._uncounted.copy()
        for (_, at), bids in self._bids.items():
            offered[at] += bids / self._kept
            allowed[at] += min(bids, self._catalog.campaigns[at].frequency_cap or 0) / self._kept
        return np.divide(allowed, offered, out=np.ones(len(offered)), where=offered > 0)


def _hashed(text: str) -> float:
    return int.from_bytes(blake2b(text.encode(), digest_size=6).digest()) / 2**48
