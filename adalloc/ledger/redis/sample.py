"""The traffic sample in Redis: for each bucket a count, and a sorted set of events by draw.

Events are kept as they came, less the user's id, so that a new or edited campaign is forecast on
traffic from before it existed.

Adding an event twice changes nothing, so events go in just ahead of their commit and outside its
script. Only the counts are committed. A bucket whose count has risen has its events already.
"""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from adalloc.ledger.redis.connection import Command, Store
from adalloc.model.arrivals import Arrivals, Events
from adalloc.model.batch import Batch
from adalloc.model.event import Event
from adalloc.model.sample import FULL_BUCKETS, KEPT_BUCKETS, THINNING, Pick, Room

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(tuple[int, Event | bytes]).decode
_decode_json = msgspec.json.Decoder(Event).decode


class Added(msgspec.Struct):
    bucket: int
    events: int
    bytes: int


class Trimming(msgspec.Struct):
    """What sample.lua reads as JSON."""

    added: list[Added]
    full: dict[str, int]  # a `Room`
    thin: dict[str, int]
    full_buckets: int = FULL_BUCKETS
    kept_buckets: int = KEPT_BUCKETS


def additions(
    store: Store,
    picks: Sequence[Pick],
    batch: Batch,
    events: Events,
    size: int,
) -> list[Command]:
    """Commands that add the chosen events. The reply to the last is for `cutoffs_in`."""
    full, thin = Room.of(size), Room.of(size // THINNING)
    commands: list[Command] = []
    added = []
    for bucket, _, chosen in picks:
        if not len(chosen):
            continue
        chosen = chosen[np.argsort(batch.draw[chosen])]
        kept = events.take(chosen.tolist()).anonymous()
        members = _until_over(map(_member, batch.time[chosen].tolist(), kept), full.bytes)
        # Redis inserts faster in order, and fastest at the front.
        pairs = reversed(list(zip(batch.draw[chosen].tolist(), members, strict=False)))
        commands.append(("ZADD", store.key(f"sample:{bucket}"), *chain.from_iterable(pairs)))
        added.append(Added(bucket, events=len(members), bytes=sum(map(len, members))))
    if not added:
        return []
    trimming = Trimming(added, full=full._asdict(), thin=thin._asdict())
    return [*commands, store.script_command("sample", msgspec.json.encode(trimming))]


def cutoffs_in(reply: Any) -> dict[int, int]:
    """By full bucket, the draw above which it takes no event. That only ever falls."""
    return {bucket: int(float(draw)) for bucket, draw in reply}


def seed(store: Store, picks: Sequence[Pick], batch: Batch, events: Events, size: int) -> None:
    """Add events from a log. The picks' counts must be each bucket's total so far."""
    counts = msgspec.json.encode([(each.bucket, each.events) for each in picks])
    store.run_after(additions(store, picks, batch, events, size), "seed", counts)


def read_counts(store: Store) -> dict[int, int]:
    with store.redis() as client:
        counts = client.hgetall(store.key("sample-counts"))
    return {int(bucket): int(count) for bucket, count in counts.items()}


def read_bucket(store: Store, bucket: int) -> Arrivals:
    """The events, lowest draw first."""
    with store.redis() as client:
        members = list(map(_decode, client.zrange(store.key(f"sample:{bucket}"), 0, -1)))
    times = np.array([time for time, _ in members], np.int64)
    events = [_decode_json(each) if isinstance(each, bytes) else each for _, each in members]
    return Arrivals.of(events, times)


def _until_over(members: Iterable[bytes], room_bytes: int) -> list[bytes]:
    """Those that an empty bucket would keep, and the next, which shows the script where to cut."""
    taken = []
    for member in members:
        taken.append(member)
        room_bytes -= len(member)
        if room_bytes < 0 and len(taken) > 1:
            break
    return taken


def _member(time: int, event: Event | bytes) -> bytes:
    try:
        return _encode((time, event))
    except OverflowError:  # MessagePack has 64 bits for a number, which targeting reads as text
        assert isinstance(event, Event)
        attrs = {name: _text_if_whole(value) for name, value in (event.attrs or {}).items()}
        return _encode((time, msgspec.structs.replace(event, ts=None, attrs=attrs or None)))


def _text_if_whole(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_text_if_whole, value))
    return str(value) if type(value) is int else value
