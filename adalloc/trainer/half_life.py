"""How far back to look for the mix of traffic, when no earlier day tells how it moves.

A mix that moves through the day is best told by its last minutes, and a steady one by all that has
been seen. Each half-life is tried on the buckets so far, and the one that foretold them best wins.
"""

import math

import numpy as np

from adalloc.model.periods import BUCKET
from adalloc.trainer.traffic import Traffic, sums_by

_HALF_LIVES = np.array([48, 16, 8, 4, 2, 1])  # in buckets; a tie goes to the first


def best_half_life(seen: Traffic, campaigns: int) -> int:
    """In buckets, by the chi-square distance between each campaign's bids and their forecast."""
    batch = seen.batch
    buckets, row = np.unique(batch.time // BUCKET, return_inverse=True)
    events = sums_by(row, seen.weight, len(buckets))
    cell = row[batch.event] * campaigns + batch.campaign
    bids = sums_by(cell, seen.bid_weight, len(buckets) * campaigns).reshape(len(buckets), campaigns)

    age = buckets[1:, None] - buckets  # by bucket foretold and bucket seen
    fade = np.where(age > 0, 0.5 ** (age.clip(0) / _HALF_LIVES[:, None, None]), 0)
    foretold = (fade @ bids) * (events[1:] / (fade @ events))[..., None]
    error = ((foretold - bids[1:]) ** 2 / (bids.sum(axis=0) + 1)).sum(axis=(1, 2))
    # A shorter memory has to win by more than chance.
    error[0] *= 1 - 1 / math.sqrt(1 + np.count_nonzero(bids[1:]))
    return int(_HALF_LIVES[error.argmin()])
