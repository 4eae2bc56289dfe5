"""Weighted-Balance: the highest bid, discounted by how much of its budget is gone.

The rule of Mehta, Saberi, Vazirani and Vazirani, as analysed by Mirrokni, Oveis Gharan and
Zadimoghaddam. A bid scores value × (1 − e^(r − 1)), where r is the fraction of the budget spent.
When bids are small against money budgets it earns 1 − 1/e of the optimum in any order, which no
online rule can better, and 0.76 in random order (Theorem 3.1). With several limits, r is that of
the tightest; that is not analysed.
"""

import math
from dataclasses import dataclass

from adalloc.allocators.award import BatchState, award, bids_of, fits, used_fraction, value_of
from adalloc.allocators.base import Allocator
from adalloc.compiled import compiled_in_place
from adalloc.model.batch import Batch


@dataclass
class WeightedBalance(Allocator):
    name = "weighted-balance"

    def allocate(self, batch: Batch, state: BatchState) -> None:
        allocate_by_balance(batch, state)


@compiled_in_place
def balanced_score(batch: Batch, state: BatchState, bid: int) -> float:
    spent = used_fraction(state, batch.campaign[bid])
    return value_of(batch, state, bid) * (1 - math.exp(spent - 1))


@compiled_in_place
def allocate_by_balance(batch: Batch, state: BatchState) -> None:
    for event in range(len(batch.time)):
        for bid in bids_of(batch, event):
            if fits(batch, state, event, bid):
                state.score[bid] = balanced_score(batch, state, bid)
        award(batch, state, event)
