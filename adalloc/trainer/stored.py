"""The sample in Redis, as the trainer reads it and as a log seeds it."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from adalloc.engine.billing.history import OutcomeCounts
from adalloc.engine.candidates import Candidates
from adalloc.engine.duplicates import RecentIds
from adalloc.engine.terms import declined
from adalloc.ledger.redis import sample
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.holds import read_rate_history, write_rate_history
from adalloc.ledger.redis.lessons import add_lessons
from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.progress import Progress
from adalloc.model.sample import FULL_BUCKETS, pick


class StoredSample:
    """A bucket is fetched when first wanted, and again only once it has changed."""

    def __init__(self, store: Store, candidates: Candidates) -> None:
        self._store = store
        self.candidates = candidates
        self._counts: dict[int, int] = {}
        self._editions: dict[int, tuple[int, bool]] = {}
        self._batches: dict[int, Batch] = {}
        self._has_slots = False

    def take_up(self, catalog: Catalog) -> bool:
        """Go over to the catalog after an edit. Returns whether the batches are still true.

        Those with several slots are not, since slots are dealt among the campaigns that can win.
        Nor are those in which ads have taken turns.
        """
        is_kept = self.candidates.matches_like(catalog) and not self._has_slots
        self.candidates = self.candidates.revised(catalog)
        if not is_kept:
            self._batches, self._has_slots = {}, False
        return is_kept

    def refresh(self, progress: Progress) -> None:
        counts = sample.read_counts(self._store)
        newest_first = enumerate(sorted(counts, reverse=True))
        editions = {bucket: (counts[bucket], age < FULL_BUCKETS) for age, bucket in newest_first}
        self._batches = {
            bucket: batch
            for bucket, batch in self._batches.items()
            if editions.get(bucket) == self._editions[bucket]
        }
        self._counts, self._editions = progress.completed(counts), editions

    def counts(self) -> dict[int, int]:
        return self._counts

    def batch(self, bucket: int) -> Batch:
        if bucket not in self._batches:
            batch, _ = self.candidates.batch(sample.read_bucket(self._store, bucket))
            self._has_slots |= bool(batch.slots.any()) or self.candidates.catalog.ads.take_turns
            self._batches[bucket] = self.candidates.for_planning(batch)
        return self._batches[bucket]


def seed_sample(store: Store, catalog: Catalog, log: Iterable[Arrivals], size: int) -> int:
    """Add a log to the sample, and return its number of events. Doing it again changes nothing."""
    totals: Counter[int] = Counter()
    candidates, recent = Candidates(catalog), RecentIds()
    outcomes = OutcomeCounts(catalog)
    for arrivals in map(recent.fresh, log):
        recent.remember(arrivals.ids)
        batch, _ = candidates.batch(arrivals)
        for_sale = np.flatnonzero(declined(arrivals) == 0)
        outcomes.add(arrivals, batch, for_sale)
        picks = list(pick(batch, for_sale, size, {}))
        totals.update({each.bucket: each.events for each in picks})
        so_far = [each._replace(events=totals[each.bucket]) for each in picks]
        sample.seed(store, so_far, batch, arrivals.events, size)
    if rates := outcomes.history():
        if not rates.items() <= read_rate_history(store).items():
            add_lessons(store, outcomes.lessons)
        write_rate_history(store, rates)
    return totals.total()
