"""Try new prices against the old on traffic that the solver did not see.

Prices are judged by the dual bound that they give, which is least at the best prices. Unlike the
value that they earn on a small sample, it is a plain sum over events: it is unbiased, its noise can
be measured, and it does not depend on how ties fall.
"""

import math

import numpy as np

from adalloc.model.arrays import Floats
from adalloc.model.periods import BUCKET
from adalloc.model.plan_input import PlanInput
from adalloc.solver.dual import surpluses
from adalloc.trainer.pricing import Priced, Pricing

FOLDS = 10  # one is held out, and each in turn
_FEWEST_HELD_OUT = 100  # events; on fewer the trial could tell nothing
_SIGMAS = 3.0
_TOLERANCE = 0.005  # of the bound; smoothing alone moves it by less


def split(plan_input: PlanInput) -> tuple[Floats, Floats]:
    """Weights to solve on and weights to try on. Each stands for all of the traffic, or none."""
    held_out = plan_input.traffic.draw % FOLDS == plan_input.now // BUCKET % FOLDS
    kept, held = plan_input.weight * ~held_out, plan_input.weight * held_out
    if min(np.count_nonzero(kept), np.count_nonzero(held)) < _FEWEST_HELD_OUT:
        return plan_input.weight, np.zeros(len(held))
    volume = plan_input.weight.sum()
    return kept * (volume / kept.sum()), held * (volume / held.sum())


def is_worse(pricing: Pricing, priced: Priced, old: Floats, weight: Floats) -> bool:
    """Whether the old prices beat the new ones by more than chance explains, in any tier."""
    if not weight.any():
        return False
    for tier in priced.tiers:
        bids = tier.bids._replace(weight=tier.bids.weight * weight)
        offered = np.zeros(len(pricing.column))
        offered[tier.chosen] = 1
        # A limit that nothing can use, or that has nothing left, takes no part.
        limit = np.where(pricing.use(offered) > 0, tier.limit, 0)
        old = np.where(limit > 0, old, np.maximum(old, priced.price))
        ours, theirs = (surpluses(pricing.problem, bids, each) for each in (priced.price, old))
        difference = ours - theirs
        mean = bids.weight @ difference / max(bids.weight.sum(), 1e-300)
        noise = math.sqrt(np.square(bids.weight * (difference - mean)).sum())
        loss = limit @ (priced.price - old) + bids.weight @ difference
        if loss > _SIGMAS * noise + _TOLERANCE * (limit @ old + bids.weight @ theirs):
            return True
    return False
