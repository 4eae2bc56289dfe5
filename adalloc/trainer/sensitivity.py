"""How sharply each resource's use answers to its price, which is what steering needs to know."""

import numpy as np

from adalloc.compiled import compiled
from adalloc.model.arrays import Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.counters import MONEY, UNIT_OF
from adalloc.model.plan_input import PlanInput
from adalloc.trainer.pricing import Priced, Pricing

_WIDE_SMOOTHING = 0.05
_ELASTICITY = 6  # a bid that is 1% higher is taken to spend so many percent more
_LEAST_MULTIPLIER = 0.001


def sensitivity(plan_input: PlanInput, pricing: Pricing, priced: Priced) -> tuple[Floats, Floats]:
    """Each resource's `slope` and `grain`, from a softmax wide enough to see past exact ties."""
    batch, catalog = plan_input.traffic, plan_input.catalog
    share = np.zeros(len(batch.use))
    for tier in priced.tiers:
        share[tier.chosen] = pricing.shares(tier, priced.price, _WIDE_SMOOTHING)
    wins, yielded = _margins(batch, plan_input.weight, share, catalog.penalty)
    use, spread = pricing.use(wins), pricing.use(wins, power=2)
    give = pricing.use(yielded, power=2) / _WIDE_SMOOTHING

    # A resource with no forecast traffic gets the values of a typical bid.
    typical = float(batch.use.mean()) + 1 if len(batch.use) else 1.0
    money = UNIT_OF[catalog.resources[1]] == MONEY
    default = np.tile(np.where(money, 1.0, typical) * 0.25, 2)
    slope = np.divide(use, give, out=default, where=give > 0).reshape(2, -1).T
    if catalog.has_auctions:
        multiplier = np.maximum(1 - priced.price.reshape(2, -1).T, _LEAST_MULTIPLIER)
        is_bidder = money & catalog.only_bids[catalog.resources[0]]
        slope = np.where(is_bidder[:, None], multiplier / _ELASTICITY, slope)
    use, spread = (each.reshape(2, -1).sum(axis=0) for each in (use, spread))
    grain = np.divide(spread, use, out=np.where(money, typical, 1.0), where=use > 0)
    return np.ascontiguousarray(slope), grain


@compiled
def _margins(batch: Batch, weight: Floats, share: Floats, penalty: Ints) -> tuple[Floats, Floats]:
    """By bid: its wins, and how many it gives up for a micro more of cost, at smoothing 1."""
    wins, yielded = np.empty(len(share)), np.empty(len(share))
    for event, each in enumerate(weight):
        bids, top = range(batch.starts[event], batch.starts[event + 1]), 1
        for bid in bids:
            top = max(top, batch.use[bid] + penalty[batch.campaign[bid]])
        for bid in bids:
            # The floors give a slope to a campaign that wins nothing, or everything.
            wins[bid] = each * max(share[bid], 1e-6)
            yielded[bid] = wins[bid] * max(1 - share[bid], 0.1) / top
    return wins, yielded
