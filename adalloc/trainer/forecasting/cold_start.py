"""The volume and the mix of the hours that no earlier day tells of.

An audience sleeps at night, by the clocks of most of the campaigns. But it may live elsewhere, or
all over the world, so the day's timing and depth are both learned from the traffic seen so far.
"""

import math
from datetime import timedelta

import numpy as np

from adalloc.model.arrays import Floats, Ints
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY, DAY, HOUR, local_time
from adalloc.trainer.forecasting.history import History
from adalloc.trainer.traffic import Traffic, sums_by

# A made-up day: traffic at these local hours, against the day's mean.
_HOURS = (0, 2, 4, 6, 8, 10, 13, 17, 20, 22)
_TRAFFIC = (0.55, 0.32, 0.25, 0.42, 0.95, 1.35, 1.5, 1.5, 1.35, 1.0)
_DEPTHS = np.array([0, 0.25, 0.5, 0.75, 1, 1.4, 1.9])  # powers of that shape
_DEPTH_CHANCE = np.array([0.15, 0.1, 0.15, 0.2, 0.2, 0.12, 0.08])
_SHIFTS = np.arange(-12, 12)  # hours
_SHIFT_CHANCE = np.exp(-0.5 * (_SHIFTS / 1.5) ** 2) + 0.02
_ROUGHNESS = 0.1  # how far a bucket strays from any such shape, beyond chance
_HALF_LIVES = np.array([48, 16, 8, 4, 2, 1])  # in buckets; a tie goes to the first


def ordinary_day(history: History, now: int, zone: str) -> Floats:
    """Events by bucket of the UTC day, at the level of the last hour that had any."""
    busy = history.buckets[history.buckets * BUCKET < now][-HOUR // BUCKET :]
    if not len(busy):
        return np.zeros(BUCKETS_A_DAY)
    end = now if now - busy[-1] * BUCKET < DAY / 2 else int(busy[-1] + 1) * BUCKET
    whole = np.arange(max(end // BUCKET - BUCKETS_A_DAY, history.first_bucket + 1), end // BUCKET)
    offset = local_time(now // BUCKET, zone).utcoffset() or timedelta()
    shape = _shape(whole, history.count(whole), offset // timedelta(milliseconds=1))
    # The stream may have begun within a bucket.
    first = int(history.seen(busy[:1], math.inf).batch.time.min(initial=end - 1))
    rate = history.count(busy).sum() * BUCKET / max(end - first, 1000)
    return np.asarray(shape * rate / shape[busy % BUCKETS_A_DAY].mean())


def _shape(buckets: Ints, counts: Floats, utc_offset: int) -> Floats:
    """Traffic in each bucket of a UTC day, up to a factor, given the counts of some whole ones."""
    hour = ((np.arange(BUCKETS_A_DAY) + 0.5) * BUCKET + utc_offset) / HOUR
    shifted = np.interp(hour - _SHIFTS[:, None], _HOURS, np.log(_TRAFFIC), period=24)
    shapes = (_DEPTHS[:, None, None] * shifted).reshape(-1, BUCKETS_A_DAY)  # as logarithms
    belief = np.log(np.outer(_DEPTH_CHANCE, _SHIFT_CHANCE)).ravel()
    if len(buckets):
        precision = 1 / (1 / (counts + 0.5) + _ROUGHNESS**2)
        error = np.log(counts + 0.5) - shapes[:, buckets % BUCKETS_A_DAY]
        error -= (error @ precision / precision.sum())[:, None]  # the level is free
        belief -= 0.5 * error**2 @ precision
    chance = np.exp(belief - belief.max())
    return np.asarray(np.exp(chance @ shapes / chance.sum()))


def best_half_life(seen: Traffic, campaigns: int) -> int:
    """How far back to look for the mix, in buckets: a mix that moves is best told by its last
    minutes, and a steady one by all that has been seen. The half-life that has foretold each
    campaign's bids best, by the chi-square distance, is the one returned."""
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
