"""Whose frequency count a hold took, so that it can be given back if the ad is not shown.

A *viewer* is a period and the keyed hash of a user's id: with a campaign, it names a count.
"""

from collections.abc import Iterable
from hashlib import blake2b

import numpy as np

from adalloc.model.arrays import Array, Ints
from adalloc.model.progress import SourceName

HASH_BYTES = 12
VIEWER = np.dtype([("period", "<i4"), ("user", f"V{HASH_BYTES}")])  # period 0 if there is none
RECOUNT = np.dtype([("viewer", VIEWER), ("row", "<u4"), ("change", "<i4")])  # holds.lua reads it

NO_VIEWERS, NO_RECOUNTS = np.zeros(0, VIEWER), np.zeros(0, RECOUNT)


def user_hashes(users: Iterable[str], secret: bytes) -> list[bytes]:
    """With BLAKE2 the key may simply come first."""
    key = blake2b(secret, digest_size=32, person=b"user").digest()
    return [blake2b(key + each.encode()).digest()[:HASH_BYTES] for each in users]


def masked(viewers: Array, holds: Iterable[tuple[SourceName, int, int]], secret: bytes) -> Array:
    """Hide viewers, or reveal hidden ones, each by its hold's source, number and time.

    Anyone may read a token, and must not be able to tell that two of them are for one user.
    """
    key, size = blake2b(secret, digest_size=32, person=b"viewer").digest(), VIEWER.itemsize
    pads = [blake2b(key + f"{s}:{n}:{time}".encode()).digest()[:size] for s, n, time in holds]
    return (viewers.view(np.uint8) ^ np.frombuffer(b"".join(pads), np.uint8)).view(VIEWER)


def recounts_of(viewers: Array, row: Ints, change: Ints | int) -> Array:
    recounts = np.empty(len(viewers), RECOUNT)
    recounts["viewer"], recounts["row"], recounts["change"] = viewers, row, change
    return recounts
