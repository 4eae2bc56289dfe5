"""Tell a real difference between two counts from the noise of counting them."""

import math
from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Floats

SIGMAS = 3.0  # a difference of more standard deviations than this is real


class Sums(NamedTuple):
    """By group: the weight of its events, and the variance that sampling gives that."""

    weight: Floats
    variance: Floats


def shrunk_ratios(seen: Sums, expected: Sums) -> Floats:
    """Seen over expected for each group, drawn towards 1 as far as chance explains the groups'
    differences (empirical Bayes). If it explains them all, every ratio is 1."""
    size, variance = (seen.weight + expected.weight) / 2, seen.variance + expected.variance
    present = size > 0
    chance = variance[present] / size[present]
    excess = ((seen.weight - expected.weight)[present] ** 2 / size[present] - chance).sum()
    real = excess - SIGMAS * math.sqrt(2 * (chance**2).sum())
    if real <= 0:
        return np.ones(size.shape)
    prior = variance.sum() / real + 1e-9
    return np.asarray((seen.weight + prior) / (expected.weight + prior))


def robust_mean(counts: Floats, variance: Floats, votes: Floats) -> Floats:
    """Of each row, after any count beyond chance from the median of `votes` is cut back to that.

    So it is the mean of counts that agree, and about the median of counts that do not (Huber).
    """
    middle = np.median(votes, axis=1, keepdims=True)
    chance = SIGMAS * np.sqrt(np.minimum(variance, variance.mean(axis=1, keepdims=True)))
    chance = np.maximum(chance, SIGMAS * np.sqrt(np.median(variance, axis=1, keepdims=True)))
    return np.asarray(np.clip(counts, middle - chance, middle + chance).mean(axis=1))
