"""Each running service's word on its own health, for whoever cannot reach its /readyz."""

from typing import Literal

import msgspec

from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.records import readable

Kind = Literal["worker", "api", "trainer"]

GOOD_FOR_MS = 15_000  # several beats, with room for machines' clocks to differ


class Beat(msgspec.Struct, kw_only=True):
    v: Literal[1] = 1
    kind: Kind
    at: int  # wall time
    trouble: str | None  # why it is not ready


def write_beat(store: Store, name: str, beat: Beat) -> None:
    with store.redis() as client:
        client.hset(store.key("services"), name, msgspec.json.encode(beat))


def drop_beats(store: Store, *names: str) -> None:
    if names:
        with store.redis() as client:
            client.hdel(store.key("services"), *names)


def read_beats(store: Store) -> dict[str, Beat]:
    """With those of processes that were killed, which have grown old."""
    with store.redis() as client:
        stored = client.hgetall(store.key("services"))
    with readable("services"):
        return {n.decode(): msgspec.json.decode(each, type=Beat) for n, each in stored.items()}
