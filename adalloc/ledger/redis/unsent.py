"""Dead letters that Kafka has not taken, kept until it does."""

from collections.abc import Sequence
from hashlib import blake2b

import msgspec

from adalloc.engine.outbox import DeadLetter
from adalloc.ledger.redis.connection import Store

MOST = 10_000

_KEY = "unsent-dead-letters"


def keep(store: Store, letters: Sequence[DeadLetter]) -> bool:
    """Returns False, having kept none, if `MOST` wait already."""
    if count(store) >= MOST:
        return False
    encoded = map(msgspec.msgpack.encode, letters)
    by_digest = {blake2b(each, digest_size=16).digest(): each for each in encoded}
    with store.redis() as client:
        client.hset(store.key(_KEY), mapping=by_digest)
    return True


def count(store: Store) -> int:
    with store.redis() as client:
        # Older ACL rules lack HLEN, so it is not asked for while nothing waits.
        return int(client.exists(store.key(_KEY)) and client.hlen(store.key(_KEY)))


def read(store: Store) -> dict[bytes, DeadLetter]:
    with store.redis() as client:
        held = client.hgetall(store.key(_KEY))
    return {name: msgspec.msgpack.decode(each, type=DeadLetter) for name, each in held.items()}


def forget(store: Store, names: Sequence[bytes]) -> None:
    with store.redis() as client:
        client.hdel(store.key(_KEY), *names)
