"""The shape of a day, for the hours that no history tells of.

An audience sleeps at night, by the clocks of most of the campaigns. But it may live elsewhere, or
all over the world, so the day's timing and depth are both learned from the traffic seen so far.
"""

import numpy as np

from adalloc.model.arrays import Floats, Ints
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY, HOUR

# A made-up day: traffic at these local hours, against the day's mean.
_HOURS = (0, 2, 4, 6, 8, 10, 13, 17, 20, 22)
_TRAFFIC = (0.55, 0.32, 0.25, 0.42, 0.95, 1.35, 1.5, 1.5, 1.35, 1.0)
_DEPTHS = np.array([0, 0.25, 0.5, 0.75, 1, 1.4, 1.9])  # powers of that shape
_DEPTH_CHANCE = np.array([0.15, 0.1, 0.15, 0.2, 0.2, 0.12, 0.08])
_SHIFTS = np.arange(-12, 12)  # hours
_SHIFT_CHANCE = np.exp(-0.5 * (_SHIFTS / 1.5) ** 2) + 0.02
_ROUGHNESS = 0.1  # how far a bucket strays from any such shape, beyond chance


def ordinary_day(buckets: Ints, counts: Floats, utc_offset: int) -> Floats:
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
