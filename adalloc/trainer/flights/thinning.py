"""Keep a sample of weighted things within a budget, with no bias in any sum of weights."""

import numpy as np

from adalloc.model.arrays import Floats, Ints


def thinned(importance: Floats, cost: Ints, budget: float) -> tuple[Ints, Floats]:
    """Which to keep, and the factor on each one's weight.

    The chance of being kept is in proportion to importance, up to certainty. The draw is
    systematic, so neighbours that are alike keep about their joint weight.
    """
    chance = (importance > 0).astype(np.float64)
    if chance @ cost > budget:
        certain = np.zeros(len(chance), np.bool_)
        for _ in range(8):  # each round makes more of them certain, and gives the rest what is left
            left = max(budget - cost[certain].sum(), 0.05 * budget)
            chance = importance * left / (importance @ (cost * ~certain))
            certain |= chance >= 1
        chance = np.where(certain, 1.0, chance)
    kept = np.flatnonzero(np.diff(np.floor(0.5 + chance.cumsum()), prepend=0))
    return kept, 1 / chance[kept]
