"""Valid events in the order that they came, as a codec hands them on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import chain, pairwise
from operator import attrgetter
from typing import Any, NamedTuple, Self, overload

import msgspec
import numpy as np

from adalloc.model.arrays import Array, Codes, Flags, Floats, Ints
from adalloc.model.event import Event, anonymous, is_placeholder_user, texts_of
from adalloc.model.names import Names
from adalloc.model.terms import Terms

_encode = msgspec.json.Encoder().encode


class Form(IntEnum):
    OFFERED = 0  # it states its bids
    TARGETED = 1
    OTHER = 2  # it is not in the columns


class Columns(NamedTuple):
    """All that affects the decisions of ordinary events, as arrays."""

    # By event.
    form: Codes
    id_checksum: Ints
    floor: Floats
    # Event e has the bids bid_starts[e]:bid_starts[e + 1].
    bid_starts: Ints
    bidders: Names
    micros: Ints
    # Likewise, with an entry for each value of an attribute.
    attr_starts: Ints
    attr_names: Names
    attr_values: Names


class Events(Sequence[Event]):
    """A list of events. A codec's subclass may hold some in a cheaper form, and offer `columns`."""

    def __init__(self, items: Sequence[Any]) -> None:
        self.items = items

    @property
    def columns(self) -> Columns | None:
        return None

    @cached_property
    def terms(self) -> list[Terms | None] | None:
        """By event, or None if no event has any."""
        terms = self.each("terms")
        return terms if any(terms) else None

    def each(self, field: str) -> list[Any]:
        """One field of every event, which may cost less than the events.

        A `user` that is only a placeholder is None. That is settled here, and not in each codec, so
        that it holds for every format and costs nothing while no campaign has a frequency cap.
        """
        values = self._as_written(field)
        if field == "user":
            return [None if each and is_placeholder_user(each) else each for each in values]
        return values

    def any_has(self, field: str) -> bool:
        values = self._as_written(field)
        return values.count(None) < len(values)

    def attribute(self, name: str) -> list[tuple[str, ...]] | None:
        """By event: the values of one attribute, as targeting sees them. None if no event has
        it."""
        held = [attrs.get(name) if attrs else None for attrs in self.each("attrs")]
        return None if held.count(None) == len(held) else list(map(texts_of, held))

    def anonymous(self) -> Sequence[Event | bytes]:
        """Without `user` and `outcome`. An event that never had either may stay as its JSON."""
        return list(map(anonymous, self))

    def json_sizes(self) -> Ints:
        """By event: the bytes of its JSON."""
        records = (each if type(each) is bytes else _encode(each) for each in self.items)
        return np.fromiter(map(len, records), np.int64, len(self))

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Event]:
        return iter(self.items)

    @overload
    def __getitem__(self, index: int) -> Event: ...
    @overload
    def __getitem__(self, index: slice) -> Self: ...
    def __getitem__(self, index: int | slice) -> Event | Self:
        return type(self)(self.items[index]) if isinstance(index, slice) else self._event(index)

    def take(self, indices: list[int]) -> Self:
        return type(self)([self.items[at] for at in indices])

    def _as_written(self, field: str) -> list[Any]:
        return list(map(attrgetter(field), self))

    def _event(self, index: int) -> Event:
        return self.items[index]  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Arrivals:
    events: Events
    ids: list[str]
    time: Ints
    record: Ints  # which record each came from

    @classmethod
    def of(cls, events: Sequence[Event], time: Ints, record: Ints | None = None) -> Self:
        record = np.arange(len(events)) if record is None else record
        return cls(Events(events), list(map(attrgetter("id"), events)), time, record)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def follows(self) -> Flags:
        """Whether each event is of the same request as the one before it."""
        follows = np.zeros(len(self), np.bool_)
        if terms := self.events.terms:
            requests = [each and each.request for each in terms]
            follows[1:] = [name is not None and name == last for last, name in pairwise(requests)]
            follows[1:] &= self.time[1:] == self.time[:-1]
        return follows

    @property
    def request(self) -> Ints:
        """By event: its request's index."""
        return np.asarray((~self.follows).cumsum() - 1, np.int64)

    @property
    def request_time(self) -> Ints:
        """One for each request, since its events are no witnesses to each other's time."""
        return self.time[~self.follows] if self.events.terms else self.time

    def start_of(self, request: int) -> int:
        """The first event of the request with this index, or the end if there is none."""
        firsts = np.flatnonzero(~self.follows)
        return int(firsts[request]) if request < len(firsts) else len(self)

    def between(self, first: int, last: int) -> "Arrivals":
        if first == 0 and last >= len(self):
            return self
        part = slice(first, last)
        return Arrivals(self.events[part], self.ids[part], self.time[part], self.record[part])

    def take(self, indices: Array) -> "Arrivals":
        chosen = indices.tolist()
        ids = [self.ids[at] for at in chosen]
        return Arrivals(self.events.take(chosen), ids, self.time[indices], self.record[indices])

    def __add__(self, later: "Arrivals") -> "Arrivals":
        return joined([self, later])


def joined(parts: Sequence[Arrivals]) -> Arrivals:
    filled = [each for each in parts if each]
    if len(filled) <= 1:
        return (filled or parts)[0]
    kind = next((type(each.events) for each in filled if type(each.events) is not Events), Events)
    events = kind(list(chain.from_iterable(each.events.items for each in filled)))
    ids = list(chain.from_iterable(each.ids for each in filled))
    time = np.concatenate([each.time for each in filled])
    return Arrivals(events, ids, time, np.concatenate([each.record for each in filled]))
