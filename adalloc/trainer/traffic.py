"""Weighted events, as the forecast builds and compares them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adalloc.allocators.chance import scramble
from adalloc.compiled import compiled
from adalloc.model import batch as batches
from adalloc.model.arrays import Array, Floats, Ints
from adalloc.model.batch import Batch


class Traffic(NamedTuple):
    batch: Batch
    weight: Floats  # how many real events each stands for

    @property
    def volume(self) -> float:
        return float(self.weight.sum())

    @property
    def bid_weight(self) -> Floats:
        return np.repeat(self.weight, np.diff(self.batch.starts))

    @property
    def kinds(self) -> Ints:
        """Equal for events with the same set of bidders: Lavastida et al.'s impression types."""
        return _kinds(self.batch.starts, self.batch.campaign)

    def scaled(self, factor: float | Floats) -> "Traffic":
        return Traffic(self.batch, self.weight * factor)

    def take(self, events: Array) -> "Traffic":
        return Traffic(self.batch.take(events), self.weight[events])


def concatenate(parts: Sequence[Traffic]) -> Traffic:
    weight = np.concatenate([np.zeros(0), *(part.weight for part in parts)])
    return Traffic(batches.concatenate([part.batch for part in parts]), weight)


def sums_by(group: Ints, weight: Floats, groups: int = 0) -> Floats:
    return np.asarray(np.bincount(group, weight, groups), np.float64)


@compiled
def numbered(hashes: Ints) -> tuple[Ints, Ints]:
    """A number for each hash, from 0 in order of appearance, and where each number first stands.

    It does the work of `np.unique` without a sort.
    """
    size = 1
    while size < 2 * len(hashes):
        size *= 2
    table = np.full(size, -1, np.int32)
    number, first, count = np.empty(len(hashes), np.int64), np.empty(len(hashes), np.int64), 0
    for at, key in enumerate(hashes):
        cell = key & (size - 1)
        while table[cell] >= 0 and hashes[first[table[cell]]] != key:
            cell = (cell + 1) & (size - 1)
        if table[cell] < 0:
            table[cell], first[count] = count, at
            count += 1
        number[at] = table[cell]
    return number, first[:count]


@compiled
def _kinds(starts: Ints, campaign: Ints) -> Ints:
    kinds = np.zeros(len(starts) - 1, np.int64)
    for event in range(len(kinds)):
        for bid in range(starts[event], starts[event + 1]):
            kinds[event] ^= scramble(campaign[bid])
    return kinds
