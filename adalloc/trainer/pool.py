"""The sample's buckets copied end to end, so that events of any of them are taken in one step."""

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Array, Ints, starts_of
from adalloc.model.batch import Batch, concatenate
from adalloc.model.sample import Sample

_SPARE = 1.5  # room is made for this many times what is held
_BY_EVENT = Batch._fields[: Batch._fields.index("starts")]
_BY_BID = "campaign", "charge", "use"  # a sample has none of the optional columns


class Pool:
    """Kept from one round of training to the next, since few buckets change in between."""

    def __init__(self) -> None:
        self._events = concatenate([])  # its arrays run on past what has been filled
        self._filled = 0
        self._held: dict[int, tuple[Batch, int]] = {}  # by bucket: its batch and its first row

    def locate(self, sample: Sample, buckets: Ints) -> tuple[Ints, Ints]:
        """The first row of each bucket, and its number of rows, until the next call."""
        distinct, place = np.unique(buckets, return_inverse=True)
        wanted = {bucket: sample.batch(bucket) for bucket in distinct.tolist()}
        held = self._held
        if new := {at: each for at, each in wanted.items() if held.get(at, (0,))[0] is not each}:
            self._add(new, sample)
        first = np.array([self._held[bucket][1] for bucket in wanted], np.int64)
        return first[place], np.array([each.size for each in wanted.values()], np.int64)[place]

    def take(self, first: Ints, size: Ints) -> Batch:
        """These runs of rows, end to end."""
        events = self._events
        first_bid, last_bid = events.starts[first], events.starts[first + size]
        bids = _runs(events.starts[1:], first, size) - _runs(events.starts[:-1], first, size)
        return Batch(
            starts=starts_of(bids),
            **{name: _runs(getattr(events, name), first, size) for name in _BY_EVENT},
            **{
                name: _runs(getattr(events, name), first_bid, last_bid - first_bid)
                for name in _BY_BID
            },
        )

    def _add(self, batches: dict[int, Batch], sample: Sample) -> None:
        added = concatenate(list(batches.values()))
        bids = self._events.starts[self._filled] + len(added.use)
        if self._filled + added.size > self._events.size or bids > len(self._events.use):
            current = sample.counts()
            batches = {at: held[0] for at, held in self._held.items() if at in current} | batches
            added = concatenate(list(batches.values()))
            sizes = {name: len(getattr(added, name)) for name in (*_BY_EVENT, "starts", *_BY_BID)}
            self._events = Batch(
                **{name: np.zeros(int(size * _SPARE) + 1, np.int64) for name, size in sizes.items()}
            )
            self._filled, self._held = 0, {}
        rows = self._filled + starts_of(np.array([each.size for each in batches.values()]))
        self._held.update(
            zip(batches, zip(batches.values(), rows.tolist(), strict=False), strict=True)
        )
        self._append(added)

    def _append(self, added: Batch) -> None:
        event, bid = self._filled, self._events.starts[self._filled]
        for names, first in ((_BY_EVENT, event), (_BY_BID, bid)):
            for name in names:
                values = getattr(added, name)
                getattr(self._events, name)[first : first + len(values)] = values
        self._events.starts[event : event + added.size + 1] = added.starts + bid
        self._filled += added.size


def _runs(values: Array, first: Ints, size: Ints) -> Array:
    joined = np.empty(size.sum(), values.dtype)
    _copy_runs(values, first, size, joined)
    return joined


@compiled_in_place
def _copy_runs(values: Array, first: Ints, size: Ints, joined: Array) -> None:
    filled = 0
    for run in range(len(first)):
        source, target = values[first[run] :], joined[filled:]
        for at in range(size[run]):
            target[at] = source[at]
        filled += size[run]
