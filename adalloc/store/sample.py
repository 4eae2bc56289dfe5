"""The traffic sample in Redis: for each slot a count, and a sorted set of events by draw.

Events are kept as they came, less the user's id, so that a new or edited campaign is forecast on
traffic from before it existed.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from adalloc.model.arrays import Ints
from adalloc.model.batch import Batch
from adalloc.model.event import Event
from adalloc.model.sample import FULL_SLOTS, KEPT_SLOTS, THINNING, Pick
from adalloc.store.connection import Store

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(tuple[int, Event]).decode


class Addition(msgspec.Struct):
    """What sample.lua reads as JSON."""

    slots: list[tuple[int, int, int]] = []  # the slot, its events, and how many of them follow
    size: int = 0
    thin: int = 0
    full_slots: int = FULL_SLOTS
    kept_slots: int = KEPT_SLOTS
    from_log: bool = False  # the counts are totals, not increments


@dataclass(frozen=True)
class SampledEvents:
    addition: Addition = field(default_factory=Addition)
    arguments: Sequence[Any] = ()  # a draw and an event, again and again


def pack(picks: Iterable[Pick], batch: Batch, events: Sequence[Event], size: int) -> SampledEvents:
    picks = list(picks)
    chosen = np.concatenate([np.zeros(0, np.int64), *(each.chosen for each in picks)])
    anonymous = [
        event if event.user is None else msgspec.structs.replace(event, user=None)
        for event in map(events.__getitem__, chosen.tolist())
    ]
    members = map(_encode, zip(batch.time[chosen].tolist(), anonymous, strict=True))
    arguments = list(chain.from_iterable(zip(batch.draw[chosen].tolist(), members, strict=True)))
    slots = [(each.slot, each.events, len(each.chosen)) for each in picks]
    return SampledEvents(Addition(slots, size, size // THINNING), arguments)


def seed(store: Store, sample: SampledEvents) -> None:
    """Add events from a log. Its counts must be each slot's total so far."""
    addition = msgspec.structs.replace(sample.addition, from_log=True)
    store.run("seed", msgspec.json.encode(addition), *sample.arguments)


def read_counts(store: Store) -> dict[int, int]:
    with store.redis() as client:
        counts = client.hgetall(store.key("sample-counts"))
    return {int(slot): int(count) for slot, count in counts.items()}


def read_slot(store: Store, slot: int) -> tuple[list[Event], Ints]:
    """The events, lowest draw first, and their times."""
    with store.redis() as client:
        members = list(map(_decode, client.zrange(store.key(f"sample:{slot}"), 0, -1)))
    return [event for _, event in members], np.array([time for time, _ in members], np.int64)
