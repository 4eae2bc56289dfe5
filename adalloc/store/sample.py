"""The traffic sample in Redis: for each bucket a count, and a sorted set of events by draw.

Events are kept as they came, less the user's id, so that a new or edited campaign is forecast on
traffic from before it existed.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import Batch
from adalloc.model.event import Event
from adalloc.model.sample import FULL_BUCKETS, KEPT_BUCKETS, THINNING, Pick
from adalloc.store.connection import Store

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(tuple[int, Event]).decode


class Addition(msgspec.Struct):
    """What sample.lua reads as JSON."""

    buckets: list[tuple[int, int, int]] = []  # the bucket, its events, and how many of them follow
    size: int = 0
    thin: int = 0
    full_buckets: int = FULL_BUCKETS
    kept_buckets: int = KEPT_BUCKETS
    from_log: bool = False  # the counts are totals, not increments


@dataclass(frozen=True)
class SampledEvents:
    addition: Addition = field(default_factory=Addition)
    arguments: Sequence[Any] = ()  # a draw and an event, again and again


def pack(picks: Iterable[Pick], batch: Batch, events: Sequence[Event], size: int) -> SampledEvents:
    picks = list(picks)
    chosen = np.concatenate([np.zeros(0, np.int64), *(each.chosen for each in picks)])
    anonymous = [
        msgspec.structs.replace(event, user=None, outcome=None)
        if event.user or event.outcome
        else event
        for event in map(events.__getitem__, chosen.tolist())
    ]
    members = map(_member, batch.time[chosen].tolist(), anonymous)
    arguments = list(chain.from_iterable(zip(batch.draw[chosen].tolist(), members, strict=True)))
    buckets = [(each.bucket, each.events, len(each.chosen)) for each in picks]
    return SampledEvents(Addition(buckets, size, size // THINNING), arguments)


def seed(store: Store, sample: SampledEvents) -> None:
    """Add events from a log. Its counts must be each bucket's total so far."""
    addition = msgspec.structs.replace(sample.addition, from_log=True)
    store.run("seed", msgspec.json.encode(addition), *sample.arguments)


def read_counts(store: Store) -> dict[int, int]:
    with store.redis() as client:
        counts = client.hgetall(store.key("sample-counts"))
    return {int(bucket): int(count) for bucket, count in counts.items()}


def read_bucket(store: Store, bucket: int) -> Arrivals:
    """The events, lowest draw first."""
    with store.redis() as client:
        members = list(map(_decode, client.zrange(store.key(f"sample:{bucket}"), 0, -1)))
    times = np.array([time for time, _ in members], np.int64)
    return Arrivals.of([event for _, event in members], times)


def _member(time: int, event: Event) -> bytes:
    try:
        return _encode((time, event))
    except OverflowError:  # MessagePack has 64 bits for a number, which targeting reads as text
        attrs = {name: _text_if_whole(value) for name, value in (event.attrs or {}).items()}
        return _encode((time, msgspec.structs.replace(event, ts=None, attrs=attrs or None)))


def _text_if_whole(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_text_if_whole, value))
    return str(value) if type(value) is int else value
