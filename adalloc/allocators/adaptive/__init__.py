"""Adaptive: the highest value after paying the plan's prices for the limits that it uses.

The prices solve the dual of the allocation LP on the traffic still expected, and `steering` moves
them between plans. Gumbel noise on each score picks among near ties with the softmax shares that
the trainer planned for: the proportional weights of Lavastida, Moseley, Ravi and Xu. The score is
blended with Weighted-Balance's as the forecast goes wrong or the plan grows old. With no plan it is
Weighted-Balance's, and limits are paced `by_clock`. In an auction, value less prices is
the bid times its pacing multiplier. Its ratio is measured, not proved: see
docs/method.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from adalloc.allocators.adaptive import notes
from adalloc.allocators.adaptive.by_clock import ClockDay, clock_day, is_ahead
from adalloc.allocators.adaptive.notes import count_bid, count_win, voice_score
from adalloc.allocators.adaptive.steering import PacingCurves, pacing_curves, steered_price
from adalloc.allocators.adaptive.tiers import softened
from adalloc.allocators.adaptive.treatment import CampaignTerms, treatment_of
from adalloc.allocators.adaptive.yielding import yield_to_contracts, yield_to_lower_tiers
from adalloc.allocators.award import (
    DECLINED,
    OPEN,
    ROUNDING,
    BatchState,
    award,
    bids_of,
    fits,
    resource_at,
    resources_of,
    use_of,
    value_of,
)
from adalloc.allocators.base import Allocator
from adalloc.allocators.weighted_balance import balanced_score
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Flags, Floats
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.columns import FIXED
from adalloc.model.counters import UNIT_OF
from adalloc.model.decision import Reason
from adalloc.model.draws import uniform
from adalloc.model.periods import FOREVER, HOUR
from adalloc.model.plan import Plan

# A plan is trusted in full until the first age, and not at all from the second, by which its curves
# are about to end.
FRESH_FOR = 1 * HOUR
STALE_AT = 24 * HOUR

_UNUSED = 1 - 1 / math.e  # Weighted-Balance's factor on a bid whose limits are untouched
_CAPPED = int(Reason.FREQUENCY_CAP)
# Of Gumbel's distribution. A line between two of them is quicker than its two logarithms.
_QUANTILES = -np.log(-np.log((np.arange(1025) + 0.5) / 1025))


@dataclass
class Adaptive(Allocator):
    name = "adaptive"
    uses_plan = True

    @property
    def note_pages(self) -> int:  # type: ignore[override]
        return notes.pages_needed(has_plan=self._since != FOREVER)

    def prepare(self, catalog: Catalog, plan: Plan | None) -> None:
        self._catalog, self._since = catalog, plan.made_at if plan else FOREVER
        self._curves = pacing_curves(plan, catalog)
        self._treatment = treatment_of(catalog, plan, self.passback_priority)

    def allocate(self, batch: Batch, state: BatchState) -> None:
        if batch.size:
            day = clock_day(self._catalog, int(batch.time[0]), self._since)
            can_spare = np.zeros(len(batch.use), np.bool_)
            _allocate(batch, state, self._curves, day, self._treatment, self.seed, can_spare)


@compiled_in_place
def fallback_weight(when_fresh: float, age: int) -> float:
    """The weight on Weighted-Balance for a plan of this age."""
    staleness = min(1.0, max(0.0, (age - FRESH_FOR) / (STALE_AT - FRESH_FOR)))
    return when_fresh + (1 - when_fresh) * staleness


@compiled_in_place
def _allocate(
    batch: Batch,
    state: BatchState,
    curves: PacingCurves,
    day: ClockDay,
    treatment: CampaignTerms,
    seed: int,
    can_spare: Flags,
) -> None:
    """`can_spare` is filled by bid: whether it may leave its event to a lower tier."""
    for event in range(len(batch.time)):
        age, draw = batch.time[event] - curves.made_at, batch.draw[event]
        # A price is the least that would have won, so no chance may enter an auction's ranking.
        is_auction = _is_auction(batch, state, event)
        spread = 0.0 if is_auction else treatment.smoothing * _best_value(batch, state, event)
        unsold, weight = _gumbel(draw, seed, NONE), fallback_weight(treatment.fallback, age)
        someone_yields = someone_can_spare = False
        for bid in bids_of(batch, event):
            campaign = batch.campaign[bid]
            own = treatment.by_campaign[campaign]
            if state.obstacle[bid] == OPEN:
                _count_bid(batch, state, event, campaign, own["share_of_voice"])
            if not fits(batch, state, event, bid):
                if state.obstacle[bid] == _CAPPED:
                    state.notes[campaign, notes.CAPPED] += 1
                continue
            if own["share_of_voice"] > 0:
                state.score[bid] = voice_score(state, campaign, own["share_of_voice"])
                continue
            value, scale = value_of(batch, state, bid), 1 / treatment.importance[campaign]
            relative = scale * own["base"]  # what a micro of the lowest tiers is to this one
            noise = relative * spread * (_gumbel(draw, seed, campaign) - unsold) if spread else 0.0
            if own["asap"]:
                state.score[bid] = value + noise
                someone_yields |= own["yields"] and age < STALE_AT
                continue
            cost = scale * _cost(batch, state, curves, day, treatment.importance, event, bid)
            if cost == math.inf:
                continue
            if is_auction and state.market.pays[campaign] != FIXED:
                if value - cost >= batch.least[bid] * value - ROUNDING:
                    state.score[bid] = state.market.offer[bid] = value - cost
                continue
            score = (1 - weight) * (value - cost) + noise * max(1 - weight, 0.1)
            balanced = 0.0
            if weight > 0:
                balanced = balanced_score(batch, state, bid)
                # Weighted-Balance would keep the end of a goal back for traffic that may not come.
                if own["is_contract"] and age < STALE_AT:
                    balanced = max(balanced, _UNUSED * (value - cost))
                score += softened(weight, relative) * balanced
            if score + own["lift"] >= 0 or cost == 0 or not own["may_skip_event"]:
                state.score[bid] = score
                can_spare[bid] = own["minds_lower_tiers"] and cost > 0
                someone_can_spare |= can_spare[bid]
            if len(state.market.offer) and state.score[bid] > DECLINED:
                # Weighted-Balance is scaled to leave an untouched campaign its whole value.
                offer = (1 - weight) * (value - cost) + weight * balanced / _UNUSED
                state.market.offer[bid] = offer
                state.score[bid] = offer if is_auction else score
        if someone_yields:
            yield_to_contracts(batch, state, treatment, event)
        if someone_can_spare:
            yield_to_lower_tiers(batch, state, treatment, event, can_spare, 1 - weight)
        if len(state.market.offer):
            _settle_offers(batch, state, treatment, event)
        winner = award(batch, state, event)
        if winner != NONE and treatment.by_campaign[batch.campaign[winner]]["share_of_voice"] > 0:
            count_win(state, batch.campaign[winner])


@compiled_in_place
def _is_auction(batch: Batch, state: BatchState, event: int) -> bool:
    found = False
    if len(state.market.pays):
        for bid in bids_of(batch, event):
            found |= state.market.pays[batch.campaign[bid]] != FIXED
    return found


@compiled_in_place
def _settle_offers(batch: Batch, state: BatchState, treatment: CampaignTerms, event: int) -> None:
    """A bid that is held back sets no price, and a share of voice yields to no outside demand."""
    for bid in bids_of(batch, event):
        if state.score[bid] == DECLINED:
            state.market.offer[bid] = 0
        elif treatment.by_campaign[batch.campaign[bid]]["share_of_voice"] > 0:
            state.market.offer[bid] = math.inf


@compiled_in_place
def _count_bid(batch: Batch, state: BatchState, event: int, campaign: int, voice: float) -> None:
    """Whether or not it fits: a user whom a cap rules out is still part of the traffic."""
    if voice > 0:
        count_bid(state, campaign, voice)
    elif not len(batch.slot) or batch.slot[event] <= 1:  # a plan gives it one slot of a request
        state.notes[campaign, notes.BIDS] += 1
        if state.advertiser[campaign] != NONE:
            state.notes[state.advertiser[campaign], notes.BIDS] += 1


@compiled_in_place
def _cost(
    batch: Batch,
    state: BatchState,
    curves: PacingCurves,
    day: ClockDay,
    importance: Floats,
    event: int,
    bid: int,
) -> float:
    """Σ importance × price × use over a campaign's and its advertiser's limits; inf to wait."""
    campaign, money, time = batch.campaign[bid], batch.use[bid], batch.time[event]
    cost, stale = 0.0, time - curves.made_at >= STALE_AT
    for place in resources_of(state, campaign):
        account, counter = resource_at(state, place)
        use = use_of(UNIT_OF[counter], money)
        if use == 0:
            continue
        if not stale and curves.resource[account, counter] != NONE:
            price = steered_price(curves, state, account, counter, time, state.pace[event])
            cost += importance[account] * price * use
        elif is_ahead(day, state, account, counter, money, time):
            return math.inf
    return cost


@compiled_in_place
def _best_value(batch: Batch, state: BatchState, event: int) -> int:
    best = 1
    for bid in bids_of(batch, event):
        best = max(best, value_of(batch, state, bid))
    return best


@compiled_in_place
def _gumbel(draw: int, seed: int, stream: int) -> float:
    place = uniform(draw, seed, stream) * (len(_QUANTILES) - 1)
    below = np.uint64(place)
    low, high = _QUANTILES[below], _QUANTILES[below + np.uint64(1)]
    return float(low + (high - low) * (place - below))
