"""Weighted events: drawing them, telling which are alike, and summing over them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adalloc.allocators.solver.dual import Bids
from adalloc.compiled import compiled
from adalloc.model import batch as batches
from adalloc.model.arrays import Array, Floats, Ints, spans, starts_of
from adalloc.model.batch import Batch
from adalloc.model.draws import scramble

_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread most evenly over a circle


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
        return _hashes(self.batch.starts, self.batch.campaign)

    @property
    def bids(self) -> Bids:
        """With a column for each campaign."""
        return Bids(self.weight, self.batch.starts, self.batch.campaign, self.batch.use)

    @property
    def distinct(self) -> int:
        """How many events differ in their bidders or their prices."""
        return len(numbered(fingerprints(self.bids))[1])

    def scaled(self, factor: float | Floats) -> "Traffic":
        return Traffic(self.batch, self.weight * factor)

    def take(self, events: Array) -> "Traffic":
        return Traffic(self.batch.take(events), self.weight[events])


class Pool:
    """Weighted events in numbered cells, from which any amount of each cell can be drawn."""

    def __init__(self, batch: Batch, weight: Floats, cell: Ints) -> None:
        self.batch, self.weight = batch, weight
        self._order = np.argsort(cell, kind="stable")
        self._sorted = cell[self._order]
        self._reach = np.append(0, weight[self._order].cumsum())

    def draw(
        self, cell: Ints, volume: Floats, events: float, turn: int, shuffled: bool = False
    ) -> tuple[Traffic, Ints]:
        """About so many events that stand for these volumes, and the place of each one's volume.

        `cell` and `volume` are tables with a row for each segment. The draw is systematic, so each
        row's running total is right to within an event, and a small row gets more than its share.
        Each `turn` takes other events, so that the errors of successive plans cancel. Where
        columns share a cell, `shuffled` keeps them from all taking the same events.
        """
        total = volume.sum(axis=1)
        edges = np.append(0, (volume / np.sqrt(total + 1e-300)[:, None]).cumsum())
        if not (edges[-1] > 0 and events > 0):
            return concatenate([]), np.zeros(0, np.int64)
        count = math.ceil(events)
        points = (np.arange(count) + (turn + 0.5) * _GOLDEN % 1) * (edges[-1] / count)
        place = np.searchsorted(edges[:-1], points, "right") - 1
        within = (points - edges[place]) / (edges[place + 1] - edges[place])
        if shuffled:
            within = (within + place * _GOLDEN) % 1
        first, end = (np.searchsorted(self._sorted, cell.ravel()[place] + step) for step in (0, 1))
        reach = self._reach[first] + within * (self._reach[end] - self._reach[first])
        drawn = np.clip(np.searchsorted(self._reach, reach, "right") - 1, first, end - 1)

        kept = np.flatnonzero((np.diff(drawn, prepend=-1) != 0) | (np.diff(place, prepend=-1) != 0))
        times, row = np.diff(kept, append=count), place[kept] // volume.shape[1]
        weight = times * total[row] / np.bincount(row, times)[row]
        weight *= total.sum() / weight.sum()
        return Traffic(self.batch.take(self._order[drawn[kept]]), weight), place[kept]


def concatenate(parts: Sequence[Traffic]) -> Traffic:
    weight = np.concatenate([np.zeros(0), *(part.weight for part in parts)])
    return Traffic(batches.concatenate([part.batch for part in parts]), weight)


def fingerprints(bids: Bids) -> Ints:
    """Equal for impressions with the same bids and displacement cost."""
    prints = _hashes(bids.starts, bids.column ^ (bids.price << 24))
    return prints + (bids.displacement_cost.astype(np.int64) if len(bids.displacement_cost) else 0)


def merged(bids: Bids) -> Bids:
    """The same LP, without repeats and without impressions that have no bid or no weight."""
    number, first = numbered(fingerprints(bids))
    weight, sizes = sums_by(number, bids.weight), np.diff(bids.starts)[first]
    kept = np.flatnonzero((weight > 0) & (sizes > 0))
    # In order of size, the solver's inner loops end where the processor predicts.
    kept = kept[np.argsort(np.minimum(sizes[kept], 255).astype(np.uint8), kind="stable")]
    bid, costs = spans(bids.starts[first[kept]], sizes[kept]), bids.displacement_cost
    costs = costs[first[kept]] if len(costs) else costs
    return Bids(weight[kept], starts_of(sizes[kept]), bids.column[bid], bids.price[bid], costs)


def sums_by(group: Ints, weight: Floats, groups: int = 0) -> Floats:
    return np.asarray(np.bincount(group, weight, groups), np.float64)


def share_of(part: Floats, whole: Floats) -> Floats:
    """From 0 to 1, and 0 of nothing."""
    shares = np.zeros(np.broadcast(part, whole).shape)
    return np.clip(np.divide(part, whole, out=shares, where=whole > 1e-15), 0, 1)


def cumulative(by_period: Floats) -> Floats:
    """Along each row, the sum before each period and after the last."""
    sums = np.zeros((len(by_period), by_period.shape[1] + 1))
    np.cumsum(by_period, axis=1, out=sums[:, 1:])
    return sums


def progress(by_period: Floats) -> Floats:
    """`cumulative`, as shares of each row's sum."""
    sums = cumulative(by_period)
    return share_of(sums, sums[:, -1:])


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
def _hashes(starts: Ints, key: Ints) -> Ints:
    """By event: equal where the bids have the same keys, in any order."""
    hashes = np.zeros(len(starts) - 1, np.int64)
    for event in range(len(hashes)):
        for bid in range(starts[event], starts[event + 1]):
            hashes[event] ^= scramble(key[bid])
    return hashes
