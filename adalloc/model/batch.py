"""Events and their bids as flat arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Array, Ints, starts_of


class Batch(NamedTuple):
    """Event e has the bids starts[e]:starts[e + 1].

    A bid's third amount, the value that ranks it, is `allocators.award.value_of`.
    """

    # By event.
    time: Ints
    draw: Ints  # 53 random bits that depend only on the event's id
    floor: Ints
    prediction: Ints  # a campaign, or NONE
    starts: Ints
    # By bid.
    campaign: Ints
    charge: Ints  # what is billed if it wins
    use: Ints  # the money that a win is expected to use, and so to earn

    @property
    def size(self) -> int:
        return len(self.time)

    @property
    def event(self) -> Ints:
        """The event that each bid belongs to."""
        return np.repeat(np.arange(self.size), np.diff(self.starts))

    def between(self, first: int, last: int) -> "Batch":
        """The events first:last, without a copy of their bids."""
        events, bids = slice(first, last), slice(self.starts[first], self.starts[last])
        starts = self.starts[first : last + 1] - self.starts[first]
        return Batch(*self._by_event(events), starts, *self._by_bid(bids))

    def take(self, events: Array) -> "Batch":
        """The events at these indices, in that order."""
        sizes = np.diff(self.starts)[events]
        starts = starts_of(sizes)
        bids = np.repeat(self.starts[events] - starts[:-1], sizes) + np.arange(starts[-1])
        return Batch(*self._by_event(events), starts, *self._by_bid(bids))

    def keep_bids(self, kept: Array) -> "Batch":
        """The same events with only the bids whose flag is set."""
        if kept.all():
            return self
        starts = starts_of(kept)[self.starts]
        return Batch(*self._by_event(slice(None)), starts, *self._by_bid(kept))

    def _by_event(self, events: slice | Array) -> tuple[Ints, Ints, Ints, Ints]:
        return self.time[events], self.draw[events], self.floor[events], self.prediction[events]

    def _by_bid(self, bids: slice | Array) -> tuple[Ints, Ints, Ints]:
        charge = self.charge[bids]
        return self.campaign[bids], charge, charge if self.use is self.charge else self.use[bids]


def concatenate(batches: Sequence[Batch]) -> Batch:
    def joined(arrays: list[Ints]) -> Ints:
        return np.concatenate([np.zeros(0, np.int64), *arrays])

    columns = {
        name: joined([getattr(batch, name) for batch in batches])
        for name in Batch._fields
        if name != "starts"
    }
    return Batch(starts=starts_of(joined([np.diff(batch.starts) for batch in batches])), **columns)
