"""Adaptive: the highest value after paying the plan's prices for the limits that it uses.

The prices solve the dual of the allocation LP on the traffic still expected, and `steering` moves
them between plans. Gumbel noise on each score picks among near ties with the softmax shares that
the trainer planned for: the proportional weights of Lavastida, Moseley, Ravi and Xu. The score is
blended with Weighted-Balance's as the forecast goes wrong or the plan grows old, and with no plan
it is Weighted-Balance. Its ratio is measured, not proved: see docs/method.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from adalloc.allocators.award import BatchState, award, bids_of, fits, use_of, value_of
from adalloc.allocators.base import Allocator
from adalloc.allocators.chance import uniform
from adalloc.allocators.steering import PacingCurves, pacing_curves, steered_price
from adalloc.allocators.weighted_balance import allocate_by_balance, balanced_score
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Flags, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import ASAP, EVEN, NONE, Catalog
from adalloc.model.counters import COUNTERS, IMPRESSION_COUNTERS, TOTAL_MONEY, UNIT_OF
from adalloc.model.periods import HOUR
from adalloc.model.plan import Plan

# A plan is trusted in full until the first age, and not at all from the second, by which its curves
# are about to end.
FRESH_FOR = 1 * HOUR
STALE_AT = 24 * HOUR


@dataclass
class Adaptive(Allocator):
    name = "adaptive"
    uses_plan = True

    def prepare(self, catalog: Catalog, plan: Plan | None) -> None:
        self._plan = plan
        if plan is not None:
            self._curves = pacing_curves(plan, catalog)
            self._pacing = catalog.pacing
            self._patient = _patient(catalog, self._curves)

    def allocate(self, batch: Batch, state: BatchState) -> None:
        if (plan := self._plan) is None:
            allocate_by_balance(batch, state)
        else:
            habits = self._pacing, self._patient
            _allocate(batch, state, self._curves, *habits, plan.smoothing, plan.fallback, self.seed)


@compiled_in_place
def fallback_weight(when_fresh: float, age: int) -> float:
    """The weight on Weighted-Balance for a plan of this age."""
    staleness = min(1.0, max(0.0, (age - FRESH_FOR) / (STALE_AT - FRESH_FOR)))
    return when_fresh + (1 - when_fresh) * staleness


def _patient(catalog: Catalog, curves: PacingCurves) -> Flags:
    """Which campaigns may let an impression go unsold.

    Money that is paced freely and must go today gains nothing by waiting: a micro earns a micro.
    """
    counted = (curves.resource[:, IMPRESSION_COUNTERS] != NONE).any(axis=1)
    total = curves.resource[:, TOTAL_MONEY]
    saving = np.append(curves.plan_days["reserve"][0] > 0, False)[total]
    waits = np.append(counted | saving, False)
    outranks = catalog.priority > catalog.priority.min(initial=0)
    own = waits[: len(catalog.ids)] | waits[catalog.advertiser]
    return np.asarray(own | outranks | (catalog.pacing == EVEN))


@compiled_in_place
def _allocate(
    batch: Batch,
    state: BatchState,
    curves: PacingCurves,
    pacing: Ints,
    patient: Flags,
    smoothing: float,
    fallback: float,
    seed: int,
) -> None:
    for event in range(len(batch.time)):
        time, draw = batch.time[event], batch.draw[event]
        weight = fallback_weight(fallback, time - curves.made_at)
        spread = smoothing * _best_value(batch, state, event)
        unsold = _gumbel(draw, seed, NONE)
        for bid in bids_of(batch, event):
            if not fits(batch, state, event, bid):
                continue
            if time - curves.made_at >= STALE_AT:
                state.score[bid] = balanced_score(batch, state, bid)
                continue
            campaign, value = batch.campaign[bid], value_of(batch, state, bid)
            noise = spread * (_gumbel(draw, seed, campaign) - unsold)
            if pacing[campaign] == ASAP:
                state.score[bid] = value + (1 - weight) * noise
                continue
            cost = _cost(curves, state, campaign, batch.use[bid], time, state.pace[event])
            if cost == math.inf:
                continue
            score = (1 - weight) * (value - cost + noise)
            if weight > 0:
                score += weight * balanced_score(batch, state, bid)
            if score >= 0 or cost == 0 or not patient[campaign]:
                state.score[bid] = score
        award(batch, state, event)


@compiled_in_place
def _cost(
    curves: PacingCurves, state: BatchState, campaign: int, money: int, time: int, pace: int
) -> float:
    """Σ price × use over the resources of a campaign and its advertiser."""
    cost = 0.0
    for account in (campaign, state.advertiser[campaign]):
        for counter in range(COUNTERS):
            if account != NONE and curves.resource[account, counter] != NONE:
                use = use_of(UNIT_OF[counter], money)
                if use > 0:
                    cost += use * steered_price(curves, state, account, counter, time, pace)
    return cost


@compiled_in_place
def _best_value(batch: Batch, state: BatchState, event: int) -> int:
    best = 1
    for bid in bids_of(batch, event):
        best = max(best, value_of(batch, state, bid))
    return best


@compiled_in_place
def _gumbel(draw: int, seed: int, stream: int) -> float:
    return -math.log(-math.log(uniform(draw, seed, stream)))
