"""Primal-dual with predictions: share each event between a predicted campaign and a safe one.

Thang and Dürr's Algorithm 2. Each campaign has a dual price α, which reaches 1 once the rule has
picked it for bids worth `confidence` (η) of its budget. The rule picks the best bid × (1 − α). If
the predicted campaign bids more, that takes 1 − η of the event, and a draw settles which one wins.
With money budgets it earns 1 − η of what a feasible prediction earns, and (1 − 1/C) / (1 + R) of
the optimum whatever is predicted (Theorem 2). R is `largest_bid`, the most that a bid can be of a
budget, and C = (1 + R)^(η/R), which tends to e^η. So a smaller η trusts the prediction more.

The prediction is the event's own, or else the best bid at the plan's prices. Once the predictions
of a day pass any limit they are infeasible, and none is followed for the rest of it. The plan
predicts only what still has room.

The printed rule leaves unsold what it does not pick, so with no prediction it spends only η of each
budget. Here Weighted-Balance sells those `leftovers`. The duals do not see these sales, so they can
only add to what a money budget pays, and the guarantee stands.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta

from adalloc.allocators.award import DECLINED, OPEN, BatchState, award, bids_of, fits, value_of
from adalloc.allocators.base import Allocator
from adalloc.allocators.day import TICKS, bid_size, capacity, span_of, starts_within
from adalloc.allocators.weighted_balance import balanced_score
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Floats
from adalloc.model.batch import Batch
from adalloc.model.bound import campaign_prices
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS
from adalloc.model.decision import Reason
from adalloc.model.draws import uniform
from adalloc.model.money import NO_LIMIT
from adalloc.model.plan import Plan

# The notes: the money and wins predicted so far; ln(1 + α (C − 1)), in which updates add; and
# whether a prediction has passed one of the account's limits.
GROWTH, PASSED = UNITS, UNITS + 1

_SPENT = int(Reason.LIMIT_REACHED)
_NO_PRICES = np.zeros((0, UNITS))
_WHOLE_DUAL = 2.0  # a bid size this large takes α past 1, and one of a zero limit would be infinite


class Fractions(NamedTuple):
    share: Floats  # by bid
    infeasible_from: int | None  # the event whose prediction first passed a limit


class _Rule(NamedTuple):
    confidence: float
    full_growth: float  # ln C
    leftovers: bool
    seed: int
    prices: Floats  # by campaign and unit; empty if the plan makes no predictions
    smoothing: float


@dataclass
class PrimalDual(Allocator):
    confidence: Annotated[float, Meta(gt=0, le=1)] = 0.5
    largest_bid: Annotated[float, Meta(ge=0, le=1)] = 0.0
    follow_plan: bool = True  # for events that bring no prediction
    leftovers: bool = True

    name = "primal-dual"
    uses_plan = reads_every_account = True
    note_pages = 2

    def can_use(self, plan: Plan) -> bool:
        """Every plan has prices, whichever allocator it was made for."""
        return True

    def prepare(self, catalog: Catalog, plan: Plan | None) -> None:
        self._span = range(0)
        if plan is not None and self.follow_plan:
            price = np.append(plan.price[:, 0], 0.0)[plan.resource_rows(catalog)]
            self._span = span_of(plan, catalog)
            self._planned = self._rule(campaign_prices(catalog, price), plan.smoothing)

    def allocate(self, batch: Batch, state: BatchState) -> None:
        rule = self._planned if starts_within(batch, self._span) else self._rule()
        _allocate(batch, state, rule, np.zeros(0))

    def fractions(self, catalog: Catalog, batch: Batch) -> Fractions:
        """The paper's fractional allocation of one day's events, under their own predictions.

        It charges nothing, has no leftovers, and may pass a budget by one bid (Lemma 6).
        """
        accounts, bids = len(catalog.accounts), len(batch.use)
        state = BatchState(
            limit=catalog.limit,
            used=np.zeros_like(catalog.limit),
            notes=np.zeros((accounts, UNITS * self.note_pages), np.int64),
            campaign_resources=catalog.campaign_resources,
            advertiser=catalog.advertiser,
            priority=catalog.priority,
            penalty=catalog.penalty,
            wins_left=np.full(len(catalog.ids), NO_LIMIT),
            obstacle=np.full(bids, OPEN, np.uint8),
            score=np.full(bids, DECLINED),
            caps=np.zeros((bids, 0), np.int64),
            cap_room=np.zeros(0, np.int64),
            cap_near=np.zeros((0, 2), np.int64),
            pace=batch.time,
            winner=np.full(batch.size, NONE),
            charged=np.zeros(batch.size, np.int64),
            remainder=False,
        )
        share = np.zeros(bids)
        followed = _allocate(batch, state, self._rule(), share)
        return Fractions(share, followed if followed < batch.size else None)

    def _rule(self, prices: Floats = _NO_PRICES, smoothing: float = 0.0) -> _Rule:
        rate = math.log1p(self.largest_bid) / self.largest_bid if self.largest_bid else 1.0
        confidence = float(self.confidence)
        return _Rule(confidence, confidence * rate, self.leftovers, self.seed, prices, smoothing)


@compiled_in_place
def _allocate(batch: Batch, state: BatchState, rule: _Rule, share: Floats) -> int:
    """Award each event, or only fill `share` if that is not empty.

    Returns how many events went by before the predictions became infeasible.
    """
    followed = len(batch.time)
    for account in range(len(state.notes)):
        if state.notes[account, PASSED] > 0:
            followed = 0
    for event in range(len(batch.time)):
        tier = _top_tier(batch, state, event)
        predicted = _prediction(batch, state, rule, event, tier) if event < followed else NONE
        if predicted != NONE and not _record_prediction(batch, state, predicted):
            predicted, followed = NONE, event
        picked = _pick(batch, state, rule, event, tier)

        kept = 1.0
        if predicted != NONE and _contends(batch, state, predicted, tier):
            worth = 0 if picked == NONE else value_of(batch, state, picked)
            if worth < value_of(batch, state, predicted):
                kept = rule.confidence
        if len(share):
            if kept < 1:
                share[predicted] = 1 - kept
            if picked != NONE:
                share[picked] = kept
        else:
            stays = uniform(batch.draw[event], rule.seed, NONE) < kept
            _sell(batch, state, event, picked if stays else predicted, rule.leftovers)
    return followed


@compiled_in_place
def _pick(batch: Batch, state: BatchState, rule: _Rule, event: int, tier: int) -> int:
    """Lines 5 and 15: the best bid after its dual price, which then rises."""
    picked, best = NONE, 0.0
    for bid in bids_of(batch, event):
        campaign, shared = batch.campaign[bid], state.advertiser[batch.campaign[bid]]
        growth = state.notes[campaign, GROWTH]
        if shared != NONE:
            growth = max(growth, state.notes[shared, GROWTH])
        dual = math.expm1(growth / TICKS) / math.expm1(rule.full_growth)
        score = value_of(batch, state, bid) * (1 - dual)
        if score > best and _contends(batch, state, bid, tier):
            picked, best = bid, score
    if picked != NONE:
        for account in (batch.campaign[picked], state.advertiser[batch.campaign[picked]]):
            if account != NONE:
                size = min(bid_size(state, account, batch.use[picked]), _WHOLE_DUAL)
                state.notes[account, GROWTH] += round(math.log1p(size) * TICKS)
    return picked


@compiled_in_place
def _prediction(batch: Batch, state: BatchState, rule: _Rule, event: int, tier: int) -> int:
    """The predicted bid. The plan predicts only what keeps the day's predictions feasible."""
    predicted, best = NONE, 0.0
    for bid in bids_of(batch, event):
        campaign, price = batch.campaign[bid], batch.use[bid]
        if campaign == batch.prediction[event]:
            return bid
        if batch.prediction[event] != NONE or not len(rule.prices):
            continue
        value, shared = value_of(batch, state, bid), state.advertiser[campaign]
        surplus = value - price * rule.prices[campaign, MONEY] - rule.prices[campaign, IMPRESSIONS]
        # The plan splits near ties, and always taking the first would overfill it.
        surplus += (
            rule.smoothing * value * (2 * uniform(batch.draw[event], rule.seed, campaign) - 1)
        )
        if (
            surplus > best
            and state.obstacle[bid] == OPEN
            and state.priority[campaign] == tier
            and _has_room(state, campaign, price, 1)
            and (shared == NONE or _has_room(state, shared, price, 1))
        ):
            predicted, best = bid, surplus
    return predicted


@compiled_in_place
def _record_prediction(batch: Batch, state: BatchState, bid: int) -> bool:
    """Whether the predictions are still feasible with this one.

    The verdict is noted, not read off the sums: workers that each follow the plan to the brim of
    a limit may pass it between them, and that says nothing against the plan.
    """
    feasible = True
    for account in (batch.campaign[bid], state.advertiser[batch.campaign[bid]]):
        if account != NONE:
            state.notes[account, MONEY] += batch.use[bid]
            state.notes[account, IMPRESSIONS] += 1
            if not _has_room(state, account, 0, 0):
                state.notes[account, PASSED] += 1
                feasible = False
    return feasible


@compiled_in_place
def _has_room(state: BatchState, account: int, money: int, wins: int) -> bool:
    """Whether an account's capacities cover what has been predicted for it, and this much more."""
    return bool(
        state.notes[account, MONEY] + money <= max(capacity(state, account, MONEY), 0)
        and state.notes[account, IMPRESSIONS] + wins
        <= max(capacity(state, account, IMPRESSIONS), 0)
    )


@compiled_in_place
def _top_tier(batch: Batch, state: BatchState, event: int) -> int:
    """The highest priority among the bids that fit. It leaves each bid's obstacle up to date."""
    tier = -(2**62)
    for bid in bids_of(batch, event):
        if fits(batch, state, event, bid):
            tier = max(tier, state.priority[batch.campaign[bid]])
    return tier


@compiled_in_place
def _contends(batch: Batch, state: BatchState, bid: int, tier: int) -> bool:
    """A spent campaign still does: the duals must move as if no leftover had been sold."""
    eligible = state.obstacle[bid] == OPEN or state.obstacle[bid] == _SPENT
    return bool(eligible and state.priority[batch.campaign[bid]] >= tier)


@compiled_in_place
def _sell(batch: Batch, state: BatchState, event: int, chosen: int, leftovers: bool) -> None:
    if chosen != NONE and state.obstacle[chosen] == OPEN:
        state.score[chosen] = value_of(batch, state, chosen)
    elif leftovers:
        for bid in bids_of(batch, event):
            if state.obstacle[bid] == OPEN:
                state.score[bid] = balanced_score(batch, state, bid)
    award(batch, state, event)
