"""What earlier days say about a bucket, before today's traffic is taken into account."""

import math
from functools import cached_property

import numpy as np

from adalloc.billing.expected import Expected
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY
from adalloc.model.sample import Sample
from adalloc.trainer.pool import Pool
from adalloc.trainer.traffic import Traffic

WEEK = 7 * BUCKETS_A_DAY
_DAYS_COMPARED = 3  # the fewest whose median ignores one odd day
_WEEKDAY_SHARE = 0.6  # of the mix; the rest is from the latest day, whose sample is larger
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread most evenly over a circle


class History:
    """The sample at one moment. Passing the same `pool` each time saves copying it again."""

    def __init__(
        self, sample: Sample, pool: Pool | None = None, expected: Expected | None = None
    ) -> None:
        self._expected = expected  # what bids will bill, if any are billed on a notice
        self._sample, self._pool = sample, pool or Pool()
        self.counts = dict(sample.counts())
        self.first_bucket = min(self.counts, default=0)
        day, place = np.divmod(np.fromiter(self.counts, np.int64), BUCKETS_A_DAY)
        # A whole day without an event was not watched; a bucket without one was quiet.
        days, row = np.unique(-day, return_inverse=True)
        self._days = -days  # newest first
        self._by_day = np.zeros((len(days) + 1, BUCKETS_A_DAY))  # the last row is for other days
        self._by_day[row, place] = np.fromiter(self.counts.values(), np.float64)
        self._volumes: dict[int, Floats] = {}

    @cached_property
    def bids_an_event(self) -> float:
        """Roughly, and at least one: it only sets how many events a given effort buys."""
        buckets = sorted(self.counts)[-BUCKETS_A_DAY:]
        batches = [self._sample.batch(bucket) for bucket in buckets]
        events = sum(batch.size for batch in batches)
        return max(1.0, sum(len(batch.use) for batch in batches) / max(events, 1))

    @property
    def end(self) -> int | None:
        """The time at which its last bucket ends."""
        return (max(self.counts) + 1) * BUCKET if self.counts else None

    def count(self, buckets: Ints) -> Floats:
        return self._by_day[self._rows(buckets), buckets % BUCKETS_A_DAY]

    def watched(self, buckets: Ints) -> Flags:
        return (buckets >= self.first_bucket) & (self._rows(buckets) < len(self._days))

    def seen(self, buckets: Ints, most: Ints | None = None, turn: int = 0) -> Traffic:
        """These buckets' own samples, or at most so many events of each, weighted up to its count.

        Each `turn` takes other events, so that the errors of successive plans cancel.
        """
        count = self.count(buckets)
        busy = count > 0
        limit = None if most is None else most[busy]
        return self._draw(buckets[busy], buckets[busy], count[busy], limit, turn)

    def volumes(self, before: int) -> Floats:
        """The events to expect in each bucket of the `WEEK`, going by the buckets before this one.

        It is NaN where none tells. A bucket's place in the week is `bucket % WEEK`.
        """
        if before not in self._volumes:
            self._volumes[before] = self._usual_volumes(before)
        return self._volumes[before]

    def weekly_change(self, before: int) -> float:
        """How far a whole day's volume has been from that of a week earlier, as a mean share.

        It is infinite where too few days tell.
        """
        start = self._days * BUCKETS_A_DAY
        whole = (start >= self.first_bucket) & (start + BUCKETS_A_DAY <= before)
        volume = dict(zip(self._days[whole], self._by_day[:-1][whole].sum(axis=1), strict=True))
        changes = [
            abs(math.log(volume[day] / volume[day - 7])) for day in volume if day - 7 in volume
        ]
        return float(np.mean(changes)) if len(changes) >= _DAYS_COMPARED else math.inf

    def mix(self, buckets: Ints, before: int, volume: Floats, most: Ints, turn: int = 0) -> Traffic:
        """For each bucket, about `most` events like those to expect in it, of this volume."""
        # By bucket and day.
        source = self._days * BUCKETS_A_DAY + buckets[:, None] % BUCKETS_A_DAY
        usable = self._by_day[:-1, buckets % BUCKETS_A_DAY].T > 0
        usable &= source < np.minimum(buckets, before)[:, None]
        weekly = usable & ((buckets[:, None] - source) % WEEK == 0)
        weeks = weekly.sum(axis=1, keepdims=True)
        latest = usable & (usable.cumsum(axis=1) == 1)
        share = weekly * _WEEKDAY_SHARE / np.maximum(weeks, 1)
        share += latest * (1 - _WEEKDAY_SHARE * (weeks > 0))

        at, day = np.nonzero(share)
        part = share[at, day]
        limit = np.ceil(most[at] * part).astype(np.int64)
        return self._draw(source[at, day], buckets[at], volume[at] * part, limit, turn)

    def _rows(self, buckets: Ints) -> Ints:
        day = buckets // BUCKETS_A_DAY
        row = np.searchsorted(-self._days, -day)
        return np.where(np.append(self._days, 0)[row] == day, row, len(self._days))

    def _draw(
        self, source: Ints, target: Ints, volume: Floats, most: Ints | None, turn: int
    ) -> Traffic:
        """Events of each source bucket, moved into its target and weighted up to its volume."""
        first, size = self._pool.locate(self._sample, source)
        taken = size if most is None else np.minimum(size, most)
        first = first + (turn * _GOLDEN % 1 * (size - taken + 1)).astype(np.int64)
        batch = self._pool.take(first, taken)
        batch = self._expected.batch(batch) if self._expected else batch
        time = batch.time + np.repeat((target - source) * BUCKET, taken)
        return Traffic(batch._replace(time=time), np.repeat(volume / np.maximum(taken, 1), taken))

    def _usual_volumes(self, before: int) -> Floats:
        days, counts = self._days[:, None], self._by_day[:-1]
        buckets = days * BUCKETS_A_DAY + np.arange(BUCKETS_A_DAY)
        known = (self.first_bucket <= buckets) & (buckets < before)

        latest = known & (known.cumsum(axis=0) <= _DAYS_COMPARED)
        ordered = np.sort(np.where(latest, counts, np.inf), axis=0)
        rank, found = np.arange(len(days))[:, None], latest.sum(axis=0)
        middle = (rank == (found - 1) // 2) | (rank == found // 2)
        weekday = (self._days % 7 == np.arange(7)[:, None]).astype(np.float64)
        with np.errstate(invalid="ignore"):
            median = np.where(middle & (found > 0), ordered, 0).sum(axis=0) / middle.sum(axis=0)
            by_weekday = (weekday @ (counts * known)) / (weekday @ known)
        any_day = np.where(found > 0, median, np.nan)
        return np.where(np.isnan(by_weekday), any_day, by_weekday).ravel()
