"""What earlier days say about a bucket, before today's traffic is taken into account."""

import math
from functools import cached_property

import numpy as np

from adalloc.model.arrays import Floats
from adalloc.model.periods import BUCKETS_A_DAY
from adalloc.model.sample import Sample
from adalloc.trainer.traffic import Traffic, concatenate

WEEK = 7 * BUCKETS_A_DAY
_DAYS_COMPARED = 3  # the fewest whose median ignores one odd day
_WEEKDAY_SHARE = 0.6  # of the mix; the rest is from the latest day, whose sample is larger
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread most evenly over a circle


class History:
    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self.counts = dict(sample.counts())
        self.first_bucket = min(self.counts, default=0)
        # A whole day without an event was not watched; a bucket without one was quiet.
        self._days = sorted({bucket // BUCKETS_A_DAY for bucket in self.counts}, reverse=True)

    @cached_property
    def bids_an_event(self) -> float:
        """Roughly, and at least one: it only sets how many events a given effort buys."""
        buckets = sorted(self.counts)[-BUCKETS_A_DAY:]
        batches = [self._sample.batch(bucket) for bucket in buckets]
        events = sum(batch.size for batch in batches)
        return max(1.0, sum(len(batch.use) for batch in batches) / max(events, 1))

    def was_watched(self, bucket: int) -> bool:
        return bucket >= self.first_bucket and bucket // BUCKETS_A_DAY in self._days

    def seen(self, bucket: int, most: int | None = None, turn: int = 0) -> Traffic:
        """A bucket's own sample, or at most so many events of it, weighted up to its count.

        Each `turn` takes other events, so that the errors of successive plans cancel.
        """
        if bucket not in self.counts:
            return concatenate([])
        batch = self._sample.batch(bucket)
        if most is not None and batch.size > most:
            first = int(turn * _GOLDEN % 1 * (batch.size - most + 1))
            batch = batch.between(first, first + most)
        return Traffic(batch, np.full(batch.size, self.counts[bucket] / max(batch.size, 1)))

    def volumes(self, before: int) -> Floats:
        """The events to expect in each bucket of the `WEEK`, going by the buckets before this one.

        It is NaN where none tells. A bucket's place in the week is `bucket % WEEK`.
        """
        days = np.array(self._days, np.int64)[:, None]
        buckets = days * BUCKETS_A_DAY + np.arange(BUCKETS_A_DAY)
        counts = np.array(
            [self.counts.get(bucket, 0) for bucket in buckets.ravel().tolist()], float
        )
        counts = counts.reshape(buckets.shape)
        known = (self.first_bucket <= buckets) & (buckets < before)

        latest = known & (known.cumsum(axis=0) <= _DAYS_COMPARED)
        ordered = np.sort(np.where(latest, counts, np.inf), axis=0)
        rank, found = np.arange(len(days))[:, None], latest.sum(axis=0)
        middle = (rank == (found - 1) // 2) | (rank == found // 2)
        any_day = _mean(ordered, middle & (found > 0))
        by_weekday = np.array([_mean(counts, known & (days % 7 == day)) for day in range(7)])
        return np.where(np.isnan(by_weekday), any_day, by_weekday).ravel()

    def mix(self, bucket: int, before: int, volume: float, most: int, turn: int = 0) -> Traffic:
        """About `most` events like those to expect in a bucket, moved into it, of this volume."""
        same_time = (day * BUCKETS_A_DAY + bucket % BUCKETS_A_DAY for day in self._days)
        sources = [each for each in same_time if each < min(bucket, before) and each in self.counts]
        weekly = [each for each in sources if (bucket - each) % WEEK == 0]
        shares = {source: _WEEKDAY_SHARE / len(weekly) for source in weekly}
        for source in sources[:1]:
            shares[source] = shares.get(source, 0) + (1 - _WEEKDAY_SHARE if weekly else 1)
        parts = [
            self.seen(source, math.ceil(most * share), turn).scaled(
                volume * share / self.counts[source]
            )
            for source, share in shares.items()
        ]
        return (parts[0] if len(parts) == 1 else concatenate(parts)).moved_to(bucket)


def _mean(values: Floats, chosen: np.ndarray) -> Floats:
    """Down each column, or NaN where none is chosen."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(chosen, values, 0).sum(axis=0) / chosen.sum(axis=0))
