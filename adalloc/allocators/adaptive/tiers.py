"""How a higher priority takes its due in the way that hurts lower ones least.

A higher tier that has more traffic than it needs pays a small displacement cost for an event that
the tiers below, or outside demand, want. The trainer plans with the same cost. A campaign that
needs all it can get has a price of zero, and is never held back by it.
"""

from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Floats, Ints
from adalloc.model.batch import Batch

_MOST = 0.1  # of the tier's best value


@compiled_in_place
def displacement_cost(
    batch: Batch,
    event: int,
    tier: int,
    priority: Ints,
    penalty: Ints,
    need: Floats,
    passback_priority: int,
) -> float:
    """`need` is by campaign: the share of its eligible traffic that it has to win."""
    ours = theirs = wanted = 0.0
    if len(batch.passback) and passback_priority < tier:
        theirs = wanted = float(batch.passback[event])
    for bid in range(batch.starts[event], batch.starts[event + 1]):
        campaign = batch.campaign[bid]
        value = batch.use[bid] + penalty[campaign]
        if priority[campaign] == tier:
            ours = max(ours, value)
        elif priority[campaign] < tier and need[campaign] > 0:
            theirs, wanted = max(theirs, value), wanted + value * need[campaign]
    wanted = min(wanted, theirs)
    return _MOST * ours * wanted / max(wanted + ours, 1.0)
