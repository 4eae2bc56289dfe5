"""Greedy: the highest bid that fits.

It earns at least 1/2 of the optimum in any order when bids are small against budgets. With
`remainder`, it is the rule of Devanur, Jain, Sivan and Wilkens, section 5: a bid counts for no more
than the budget left, and that is what is charged. It then earns 1 − 1/e on independent, identically
distributed traffic, whatever the size of the bids.
"""

from dataclasses import dataclass

from adalloc.allocators.award import BatchState, award, bids_of, charge_for, fits
from adalloc.allocators.base import Allocator
from adalloc.compiled import compiled_in_place
from adalloc.model.batch import Batch


@dataclass
class Greedy(Allocator):
    name = "greedy"

    def allocate(self, batch: Batch, state: BatchState) -> None:
        _allocate(batch, state)


@compiled_in_place
def _allocate(batch: Batch, state: BatchState) -> None:
    for event in range(len(batch.time)):
        for bid in bids_of(batch, event):
            if fits(batch, state, event, bid):
                earns = batch.use[bid]  # less than its charge, if the ad may not be shown
                if state.remainder:
                    earns = min(earns, charge_for(batch, state, bid))
                state.score[bid] = earns + state.penalty[batch.campaign[bid]]
        award(batch, state, event)
