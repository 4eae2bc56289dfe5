"""Which frequency counts a hold took, so that they can be given back if the ad is not shown.

A *viewer* is the keyed hash of a user's id, and a number for each count: twice its interval's, and
one more if the cap is the advertiser's. Zeros fill up a viewer that has fewer than those beside it.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from hashlib import blake2b

import numpy as np

from adalloc.engine.intervals import period_of
from adalloc.model.arrays import Array, Codes, Ints
from adalloc.model.progress import SourceName

HASH_BYTES, _COUNT_BYTES = 12, 8
ROW_BITS = 24
USER = np.dtype(f"V{HASH_BYTES}")
# frequency.lua reads it.
RECOUNT = np.dtype([("period", "<i8"), ("user", USER), ("name", "<u4"), ("change", "<i4")])
_ONE_CAP = np.dtype([("interval", "<i4"), ("user", USER)])  # a viewer's earlier form

MaskName = tuple[SourceName, int, int]  # a hold's source, number and time


@cache
def viewer_type(counts: int) -> np.dtype[np.void]:
    return np.dtype([("user", USER), ("counts", "<i8", (counts,))])


NO_VIEWERS, NO_RECOUNTS = np.zeros(0, viewer_type(1)), np.zeros(0, RECOUNT)


def user_hashes(users: Iterable[str], secret: bytes) -> list[bytes]:
    """With BLAKE2 the key may simply come first."""
    key = blake2b(secret, digest_size=32, person=b"user").digest()
    return [blake2b(key + each.encode()).digest()[:HASH_BYTES] for each in users]


def entry_names(row: Ints, position: Ints) -> Ints:
    """What a user's record calls the count of a ledger row, at a position in its period."""
    return np.asarray(position << ROW_BITS | row)


def masked(viewers: Array, holds: Iterable[MaskName], secret: bytes) -> list[bytes]:
    """Viewers as their holds' tokens carry them.

    Anyone may read a token, and must not be able to tell that two of them are for one user.
    """
    plain = viewers.view(np.uint8).reshape(len(viewers), -1)
    hidden = (plain ^ _masks(holds, plain.shape[1], secret)).view(f"V{plain.shape[1]}")
    sizes = HASH_BYTES + _COUNT_BYTES * np.count_nonzero(viewers["counts"], axis=1)
    return [each[:size] for each, size in zip(hidden.ravel().tolist(), sizes.tolist(), strict=True)]


def unmasked(hidden: Sequence[bytes], holds: Iterable[MaskName], secret: bytes) -> Array:
    sizes = np.fromiter(map(len, hidden), np.int64, len(hidden))
    kind = viewer_type(max(1, (int(sizes.max()) - HASH_BYTES) // _COUNT_BYTES))
    filled = b"".join(each.ljust(kind.itemsize) for each in hidden)
    plain = np.frombuffer(filled, np.uint8).reshape(len(hidden), -1)
    plain = (plain ^ _masks(holds, kind.itemsize, secret)) * (
        np.arange(kind.itemsize) < sizes[:, None]
    )
    viewers, is_earlier = plain.view(kind).ravel(), sizes == _ONE_CAP.itemsize
    viewers[is_earlier] = one_cap_viewers(plain[is_earlier, : _ONE_CAP.itemsize].tobytes(), kind)
    return viewers


def flipped(users: Sequence[bytes], holds: Iterable[MaskName], secret: bytes) -> list[bytes]:
    """Users' hashes under their holds' masks; or if they were masked, without."""
    given = np.frombuffer(b"".join(users), np.uint8).reshape(-1, HASH_BYTES)
    return list((given ^ _masks(holds, HASH_BYTES, secret)).view(USER).ravel().tolist())


def one_cap_viewers(packed: bytes, kind: np.dtype[np.void] = NO_VIEWERS.dtype) -> Array:
    """Read viewers that were written while a campaign could have only one cap."""
    earlier = np.frombuffer(packed, _ONE_CAP)
    viewers = np.zeros(len(earlier), kind)
    viewers["user"], viewers["counts"][:, 0] = earlier["user"], 2 * earlier["interval"]
    return viewers


def recounts_of(viewers: Array, row: Ints, advertiser_row: Ints, change: Ints) -> Array:
    """One for each count of each viewer, in order. The other arrays are by viewer."""
    viewer, place = np.nonzero(viewers["counts"])
    interval, is_shared = np.divmod(viewers["counts"][viewer, place], 2)
    recounts = np.empty(len(viewer), RECOUNT)
    recounts["period"], position = period_of(interval)
    recounts["name"] = entry_names(
        np.where(is_shared, advertiser_row[viewer], row[viewer]), position
    )
    recounts["user"], recounts["change"] = viewers["user"][viewer], change[viewer]
    return recounts


def _masks(holds: Iterable[MaskName], size: int, secret: bytes) -> Codes:
    """A row of bytes for each hold. A longer mask starts with the shorter one."""
    key = blake2b(secret, digest_size=32, person=b"viewer").digest()
    masks = [blake2b(key + f"{s}:{n}:{time}".encode()).digest() for s, n, time in holds]
    while len(masks[0]) < size:
        masks = [each + blake2b(key + each).digest() for each in masks]
    return np.frombuffer(b"".join(masks), np.uint8).reshape(len(masks), -1)[:, :size]
