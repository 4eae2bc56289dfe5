"""Balance: the campaign that has spent the smallest fraction of its budget, whatever it bids.

The rule of Kalyanasundaram and Pruhs, as analysed by Mirrokni, Oveis Gharan and Zadimoghaddam.
When all bids are equal and small against budgets, it earns 1 − 1/e of the optimum in any order,
and nearly all of it in random order. With several limits, the fraction is that of the tightest.
"""

from dataclasses import dataclass

from adalloc.allocators.award import BatchState, award, bids_of, fits, used_fraction
from adalloc.allocators.base import Allocator
from adalloc.compiled import compiled_in_place
from adalloc.model.batch import Batch


@dataclass
class Balance(Allocator):
    name = "balance"

    def allocate(self, batch: Batch, state: BatchState) -> None:
        _allocate(batch, state)


@compiled_in_place
def _allocate(batch: Batch, state: BatchState) -> None:
    for event in range(len(batch.time)):
        for bid in bids_of(batch, event):
            if fits(batch, state, event, bid):
                state.score[bid] = 1 - used_fraction(state, batch.campaign[bid])
        award(batch, state, event)
