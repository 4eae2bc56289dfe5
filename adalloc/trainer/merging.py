"""Merge impressions that have the same bids. Where prices are fixed, few distinct ones remain."""

import numpy as np

from adalloc.allocators.solver.dual import Bids
from adalloc.compiled import compiled
from adalloc.model.arrays import Floats, Ints, starts_of
from adalloc.model.draws import scramble
from adalloc.trainer.traffic import numbered


def merged(bids: Bids) -> Bids:
    """The same LP, without repeats and without impressions that have no bid or no weight."""
    number, first = numbered(fingerprints(bids))
    weight, sizes = np.bincount(number, bids.weight, len(first)), np.diff(bids.starts)[first]
    kept = np.flatnonzero((weight > 0) & (sizes > 0))
    # In order of size, the solver's inner loops end where the processor predicts.
    kept = kept[np.argsort(np.minimum(sizes[kept], 255).astype(np.uint8), kind="stable")]
    return _taken(bids, first[kept], weight[kept].astype(np.float64), starts_of(sizes[kept]))


@compiled
def fingerprints(bids: Bids) -> Ints:
    """Equal for impressions with the same bids and displacement cost."""
    prints = np.zeros(len(bids.weight), np.int64)
    for event in range(len(prints)):
        if len(bids.displacement_cost):
            prints[event] = scramble(-1 - int(bids.displacement_cost[event]))
        for bid in range(bids.starts[event], bids.starts[event + 1]):
            prints[event] ^= scramble(scramble(bids.column[bid]) + bids.price[bid])
    return prints


@compiled
def _taken(bids: Bids, events: Ints, weight: Floats, starts: Ints) -> Bids:
    column, price = np.empty(starts[-1], np.int64), np.empty(starts[-1], np.int64)
    for at, event in enumerate(events):
        for place in range(starts[at + 1] - starts[at]):
            column[starts[at] + place] = bids.column[bids.starts[event] + place]
            price[starts[at] + place] = bids.price[bids.starts[event] + place]
    return Bids(
        weight,
        starts,
        column,
        price,
        bids.displacement_cost[events] if len(bids.displacement_cost) else bids.displacement_cost,
    )
