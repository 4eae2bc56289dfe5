"""Events and their bids as flat arrays, and a chunk of them that is ready to be decided."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adalloc.model.arrays import Array, Codes, Floats, Ints, spans, starts_of
from adalloc.model.arrivals import Arrivals

SLOT_BITS = 6  # of a place

_ABSENT, _NO_FLOATS = np.zeros(0, np.int64), np.zeros(0)


class Batch(NamedTuple):
    """Event e has the bids starts[e]:starts[e + 1]. A column with a default may be empty.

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
    charge: Ints  # what is billed if it wins, or the most that an auction may bill
    use: Ints  # the money that a win is expected to use, and so to earn
    # By event, if some event has `Terms`.
    follows: Ints = _ABSENT  # 1 if it is of the same request as the event before
    slots: Ints = _ABSENT  # how many equal slots its request or its pod has, or 0
    slot: Ints = _ABSENT  # which of them it is, from 1
    pod: Ints = _ABSENT  # a campaign wins only one of the slots that have the same
    holds: Ints = _ABSENT  # 1 if a win holds money, whatever the campaign's billing
    # By event.
    place: Ints = _ABSENT  # a hash of its placement, above SLOT_BITS that hold its slot
    floor_cpc: Ints = _ABSENT
    passback: Ints = _ABSENT
    # By bid.
    bid_floor: Ints = _ABSENT  # in place of the event's; or minus the Reason that bars the bid
    ad: Ints = _ABSENT  # in the catalog's `ads`
    quality: Floats = _NO_FLOATS  # the shop's factor on its chance of a click
    price: Ints = _ABSENT  # of a billed impression or click, where `charge` is only a hold
    least: Floats = _NO_FLOATS  # the share of its price that the floors require

    @property
    def size(self) -> int:
        return len(self.time)

    @property
    def event(self) -> Ints:
        """The event that each bid belongs to."""
        return self.by_bid(np.arange(len(self.time)))

    def by_bid(self, by_event: Array) -> Array:
        """Give each bid its event's entry."""
        return by_event.repeat(self.starts[1:] - self.starts[:-1])

    def column(self, name: str) -> Any:
        """An optional column, or what its absence stands for."""
        held = getattr(self, name)
        return held if len(held) else _DEFAULTS[name](self)

    def without_terms(self) -> "Batch":
        absent: dict[str, Any] = dict.fromkeys((*_OF_TERMS, "bid_floor"), _ABSENT)
        return self._replace(**absent)

    def between(self, first: int, last: int) -> "Batch":
        """The events first:last, without a copy of their bids."""
        events, bids = slice(first, last), slice(self.starts[first], self.starts[last])
        starts = self.starts[first : last + 1] - self.starts[first]
        return self._part(events, starts, bids)

    def take(self, events: Array) -> "Batch":
        """The events at these indices, in that order."""
        sizes = np.diff(self.starts)[events]
        return self._part(events, starts_of(sizes), spans(self.starts[events], sizes))

    def keep_bids(self, kept: Array) -> "Batch":
        """The same events with only the bids whose flag is set."""
        if kept.all():
            return self
        starts = starts_of(kept)[self.starts]
        return self._part(slice(None), starts, kept)

    def _part(self, events: slice | Array, starts: Ints, bids: slice | Array) -> "Batch":
        charge = self.charge[bids]
        return Batch._make(
            [
                *[each[events] for each in self[:_STARTS]],
                *(starts, self.campaign[bids], charge),
                charge if self.use is self.charge else self.use[bids],
                *[each[events] if len(each) else each for each in self[_FOLLOWS:_BID_FLOOR]],
                *[each[bids] if len(each) else each for each in self[_BID_FLOOR:]],
            ]
        )


_STARTS, _FOLLOWS, _BID_FLOOR = map(Batch._fields.index, ("starts", "follows", "bid_floor"))
_OF_TERMS = "follows", "slots", "slot", "pod", "holds"
_DEFAULTS: dict[str, Callable[[Batch], Array]] = {
    **dict.fromkeys(Batch._fields[_FOLLOWS:_BID_FLOOR], lambda b: np.zeros(b.size, np.int64)),
    "bid_floor": lambda batch: batch.by_bid(batch.floor),
    "ad": lambda batch: batch.campaign,
    "quality": lambda batch: np.ones(len(batch.use)),
    "price": lambda batch: batch.charge,
    "least": lambda batch: np.zeros(len(batch.use)),
}


def concatenate(batches: Sequence[Batch]) -> Batch:
    def joined(arrays: list[Array]) -> Array:
        return np.concatenate([_ABSENT, *arrays])

    columns: dict[str, Any] = {
        "starts": starts_of(joined([np.diff(batch.starts) for batch in batches]))
    }
    for at, name in enumerate(Batch._fields):
        if name not in _DEFAULTS and name != "starts":
            columns[name] = joined([batch[at] for batch in batches])
        elif name in _DEFAULTS and any(len(batch[at]) for batch in batches):
            columns[name] = joined([batch.column(name) for batch in batches])
    return Batch(**columns)


@dataclass(frozen=True)
class Chunk:
    """Without repeats, in the order of time, and matched to campaigns."""

    arrivals: Arrivals
    batch: Batch
    refused: Codes  # by event: 0, or a Reason from LATE on
    clock: Ints  # the stream's clock as each event is decided

    @cached_property
    def timely(self) -> Ints:
        """The events that are not refused."""
        return np.flatnonzero(self.refused == 0)

    def between(self, first: int, last: int) -> "Chunk":
        events = self.arrivals.between(first, last), self.batch.between(first, last)
        return Chunk(*events, self.refused[first:last], self.clock[first:last])
