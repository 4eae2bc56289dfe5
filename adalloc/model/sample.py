"""The traffic sample: for each bucket, how many events came and those with the lowest draws.

A draw depends only on an event's id, so the sample is uniform, and is the same however the stream
was batched or shared among workers. Each sampled event stands for count / kept others.

A bucket has room for so many events and so many bytes. It keeps events in the order of their draws
until one does not fit, and none after that one, however small: filling the gap would favour small
events. The first is kept whatever its size. Stopping in this way leaves a mean unbiased,
because those that are kept would have been kept in any order.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from adalloc.model.arrays import Ints, distinct
from adalloc.model.batch import Batch
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY

DEFAULT_SAMPLE_SIZE = 2048  # events a bucket
BYTES_AN_EVENT = 1024  # on average: a bucket of larger events keeps fewer
FULL_BUCKETS = BUCKETS_A_DAY * 3 // 2  # only the newest buckets keep that many
THINNING = 8  # older ones keep one in this many
KEPT_BUCKETS = 22 * BUCKETS_A_DAY  # each weekday three times, so that a median ignores an odd one


class Sample(Protocol):
    def counts(self) -> Mapping[int, int]:
        """How many events each bucket has had. Buckets that had none are absent."""

    def batch(self, bucket: int) -> Batch:
        """The events kept from a bucket, lowest draw first."""


class Room(NamedTuple):
    """The most that one bucket keeps."""

    events: int
    bytes: int

    @classmethod
    def of(cls, events: int) -> "Room":
        return cls(events, events * BYTES_AN_EVENT)

    def fitting(self, sizes: Ints) -> int:
        """How many events it keeps, of those with these sizes in the order of their draws."""
        within_bytes = int(sizes.cumsum().searchsorted(self.bytes, "right"))
        return min(max(within_bytes, 1), self.events, len(sizes))


class Pick(NamedTuple):
    bucket: int
    events: int
    chosen: Ints  # indices into the batch


def pick(batch: Batch, among: Ints, size: int, cutoffs: Mapping[int, int]) -> Iterator[Pick]:
    """Those of the events `among` that may enter the sample: full buckets have a highest draw."""
    buckets, place = distinct(batch.time[among] // BUCKET)
    groups = [among]
    if len(buckets) > 1:
        groups = np.split(among[place.argsort(kind="stable")], np.bincount(place).cumsum()[:-1])
    for bucket, group in zip(buckets, groups, strict=False):
        chosen = group[batch.draw[group] < cutoffs[bucket]] if bucket in cutoffs else group
        if len(chosen) > size:
            chosen = chosen[np.argpartition(batch.draw[chosen], size)[:size]]
        yield Pick(bucket, len(group), chosen)
