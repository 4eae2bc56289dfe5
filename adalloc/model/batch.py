"""Events and their bids as flat arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Array, Ints, starts_of

_ABSENT = np.zeros(0, np.int64)


class Batch(NamedTuple):
    """Event e has the bids starts[e]:starts[e + 1].

    A bid's third amount, the value that ranks it, is `allocators.award.value_of`.
    """

    # By event.
    time: Ints
    draw: Ints  # 53 random bits that depend only on the event's id, or a slot's request's
    floor: Ints
    prediction: Ints  # a campaign, or NONE
    starts: Ints
    # By bid.
    campaign: Ints
    charge: Ints  # what is billed if it wins
    use: Ints  # the money that a win is expected to use, and so to earn
    # These are empty unless some event has `Terms`. By event:
    follows: Ints = _ABSENT  # 1 if it is of the same request as the event before
    slots: Ints = _ABSENT  # how many equal slots its request or its pod has, or 0
    slot: Ints = _ABSENT  # which of them it is, from 1
    pod: Ints = _ABSENT  # a campaign wins only one of the slots that have the same
    holds: Ints = _ABSENT  # 1 if a win holds money, whatever the campaign's billing
    # By bid:
    bid_floor: Ints = _ABSENT  # in place of the event's; or minus the Reason that bars the bid

    @property
    def size(self) -> int:
        return len(self.time)

    @property
    def event(self) -> Ints:
        """The event that each bid belongs to."""
        return np.repeat(np.arange(self.size), np.diff(self.starts))

    def without_terms(self) -> "Batch":
        return Batch(*self._by_event(slice(None)), self.starts, *self._by_bid(slice(None)))

    def between(self, first: int, last: int) -> "Batch":
        """The events first:last, without a copy of their bids."""
        events, bids = slice(first, last), slice(self.starts[first], self.starts[last])
        starts = self.starts[first : last + 1] - self.starts[first]
        return self._part(events, starts, bids)

    def take(self, events: Array) -> "Batch":
        """The events at these indices, in that order."""
        sizes = np.diff(self.starts)[events]
        starts = starts_of(sizes)
        bids = np.repeat(self.starts[events] - starts[:-1], sizes) + np.arange(starts[-1])
        return self._part(events, starts, bids)

    def keep_bids(self, kept: Array) -> "Batch":
        """The same events with only the bids whose flag is set."""
        if kept.all():
            return self
        starts = starts_of(kept)[self.starts]
        return self._part(slice(None), starts, kept)

    def _part(self, events: slice | Array, starts: Ints, bids: slice | Array) -> "Batch":
        columns = *self._by_event(events), starts, *self._by_bid(bids)
        if not len(self.follows):
            return Batch(*columns)
        floor = self.bid_floor[bids] if len(self.bid_floor) else _ABSENT
        by_event = self.follows, self.slots, self.slot, self.pod, self.holds
        return Batch(*columns, *(each[events] for each in by_event))._replace(bid_floor=floor)

    def _by_event(self, events: slice | Array) -> tuple[Ints, Ints, Ints, Ints]:
        return self.time[events], self.draw[events], self.floor[events], self.prediction[events]

    def _by_bid(self, bids: slice | Array) -> tuple[Ints, Ints, Ints]:
        charge = self.charge[bids]
        return self.campaign[bids], charge, charge if self.use is self.charge else self.use[bids]


def concatenate(batches: Sequence[Batch]) -> Batch:
    def joined(arrays: list[Ints]) -> Ints:
        return np.concatenate([np.zeros(0, np.int64), *arrays])

    if any(len(batch.follows) for batch in batches):
        has_floors = any(len(batch.bid_floor) for batch in batches)
        batches = [_with_terms(batch, has_floors) for batch in batches]
    columns = {
        name: joined([getattr(batch, name) for batch in batches])
        for name in Batch._fields
        if name != "starts"
    }
    return Batch(starts=starts_of(joined([np.diff(batch.starts) for batch in batches])), **columns)


def _with_terms(batch: Batch, has_floors: bool) -> Batch:
    """With optional columns that change nothing, where it has none."""
    if has_floors and not len(batch.bid_floor):
        batch = batch._replace(bid_floor=batch.floor[batch.event])
    none = np.zeros(batch.size, np.int64)
    if len(batch.follows):
        return batch
    return batch._replace(follows=none, slots=none, slot=none, pod=none, holds=none)
