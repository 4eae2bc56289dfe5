"""Lessons on their way from commits to the trainer, and the experience that it has made of them.

These are only statistics. Lessons beyond the room for them are dropped, and so are those that a
trainer has taken and not yet saved when it dies.
"""

import numpy as np

from adalloc.ledger.redis.connection import Store
from adalloc.model.arrays import Array
from adalloc.model.lessons import LESSON, LESSON_FORMAT

LESSONS_BYTES = 16_000_000
_FORMAT = bytes([LESSON_FORMAT])


def packed_lessons(lessons: Array) -> bytes:
    return _FORMAT + lessons.tobytes() if len(lessons) else b""


def add_lessons(store: Store, lessons: Array) -> None:
    if len(lessons):
        store.transaction(("RPUSH", store.key("lessons"), packed_lessons(lessons)))


def take_lessons(store: Store) -> Array:
    keys = store.key("lessons"), store.key("lessons-bytes")
    taken, _ = store.transaction(("LRANGE", keys[0], 0, -1), ("DEL", *keys))
    return np.frombuffer(b"".join(each[1:] for each in taken if each[:1] == _FORMAT), LESSON)


def read_experience(store: Store) -> bytes | None:
    with store.redis() as client:
        return client.get(store.key("experience"))  # type: ignore[no-any-return]


def write_experience(store: Store, packed: bytes) -> None:
    with store.redis() as client:
        client.set(store.key("experience"), packed)
