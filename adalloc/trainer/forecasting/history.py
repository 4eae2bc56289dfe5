"""The sampled traffic, as weighted events."""

from functools import cached_property

import numpy as np

from adalloc.engine.billing.expected import Expected
from adalloc.model.arrays import Floats, Ints
from adalloc.model.batch import concatenate
from adalloc.model.calendar import NO_OCCASIONS, Calendar
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY
from adalloc.model.sample import Sample
from adalloc.trainer.traffic import Traffic

_FEW = 10  # events: fewer than these, a day or more before the rest, are strays


class History:
    """The sample at one moment. `expected` is given if any campaign is billed on a notice."""

    def __init__(
        self, sample: Sample, expected: Expected | None = None, calendar: Calendar = NO_OCCASIONS
    ) -> None:
        self._sample, self.expected, self.calendar = sample, expected, calendar
        counts = sample.counts()
        buckets = np.fromiter(counts, np.int64, len(counts))
        order = np.argsort(buckets)
        self.buckets: Ints = buckets[order]  # those that had events
        self._counts = np.fromiter(counts.values(), np.float64, len(counts))[order]
        # A few stray events, days before the rest, do not make empty days of those between.
        is_stray = (np.diff(self.buckets) > BUCKETS_A_DAY) & (self._counts.cumsum()[:-1] < _FEW)
        self.first_bucket = int(self.buckets[1:][is_stray].max(initial=min(counts, default=0)))

    @cached_property
    def bids_an_event(self) -> float:
        """Roughly, and at least one: it only sets how many events a given effort buys."""
        batches = [self._sample.batch(bucket) for bucket in self.buckets[-8:].tolist()]
        events = sum(batch.size for batch in batches)
        return max(1.0, sum(len(batch.use) for batch in batches) / max(events, 1))

    @property
    def end(self) -> int | None:
        """The time at which its last bucket ends."""
        return (int(self.buckets[-1]) + 1) * BUCKET if len(self.buckets) else None

    def count(self, buckets: Ints) -> Floats:
        row = np.searchsorted(self.buckets, buckets)
        had_events = np.append(self.buckets, 0)[row] == buckets
        return np.where(had_events, np.append(self._counts, 0)[row], 0)

    def seen(self, buckets: Ints, bids: float) -> Traffic:
        """These buckets' samples, cut to about so many bids and weighted up to their counts."""
        buckets = buckets[self.count(buckets) > 0]
        count = self.count(buckets)
        # By the root of the count, so that neither a spike nor the quiet hours take every place.
        most = np.ceil(bids / self.bids_an_event * np.sqrt(count) / np.sqrt(count).sum())
        whole = zip(map(self._sample.batch, buckets.tolist()), most.tolist(), strict=True)
        parts = [each if each.size <= cut else each.between(0, int(cut)) for each, cut in whole]
        sizes = np.array([each.size for each in parts], np.int64)
        return Traffic(concatenate(parts), np.repeat(count / np.maximum(sizes, 1), sizes))

    def as_billed(self, traffic: Traffic) -> Traffic:
        """With each bid at what it is expected to bill."""
        if self.expected is None:
            return traffic
        return Traffic(self.expected.batch(traffic.batch), traffic.weight)
