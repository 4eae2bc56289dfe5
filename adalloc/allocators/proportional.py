"""Proportional: each campaign has one weight, and wins an event with a chance in proportion to it.

The rule of Lavastida, Moseley, Ravi and Xu. With equal bids, weights that earn 1 − ε of the optimum
on the forecast earn (1 − ε) × optimum − 2γ on traffic that differs from it by γ events (Theorem 5),
and weights that are off by a factor η earn (1 − ε) / η² of it (Theorem 6). The draw is among the
campaigns that have room (Algorithm 4), so no weights earn less than half.

Unequal bids count towards a budget at their price, but a higher bid has no better chance.

The trainer learns the weights by Algorithm 5. Its forecast is the mean of the sampled days, which
is the instance of Algorithm 3. `training=mini-samples` learns by Argue, Frieze, Gupta and Seiler's
Learn-&-Load instead. Without weights for the day, the rule is Weighted-Balance.

`correct=true` adds Algorithm 8, which cuts a weight whenever today's events, split afresh by the
current weights, would overfill its campaign. A worker keeps no events, so after a cut it moves
load as if all of that campaign's events had been like the one in hand. It seldom changes a
decision: by the time a weight is cut, its campaign is usually full and out of the draw.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from adalloc.allocators import weights
from adalloc.allocators.award import OPEN, BatchState, award, bids_of, fits
from adalloc.allocators.base import Allocator
from adalloc.allocators.chance import uniform
from adalloc.allocators.day import TICKS, RestOfDay, bid_size, span_of, starts_within
from adalloc.allocators.weighted_balance import allocate_by_balance
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Array, Floats
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import IMPRESSIONS, MONEY
from adalloc.model.plan import Plan
from adalloc.model.plan_input import PlanInput

LOAD, CUTS = range(2)  # the notes: Algorithm 8's imagined load over capacity, and the cuts so far

_EVENTS_A_ROUND = 16_384  # for Algorithm 5, which reads them all in each of hundreds of rounds
_WINS_A_MINI_SAMPLE = 20  # per campaign; with fewer, a round's loads are mostly chance
_MOST_CUTS = 256  # on one event; the next takes up any that remain
_LEAST_LOAD = 1 / TICKS  # an event that adds less to a campaign says nothing about its load


@dataclass
class Proportional(Allocator):
    epsilon: Annotated[float, Meta(ge=0.01, lt=1)] = 0.05
    training: Literal["average", "mini-samples"] = "average"
    correct: bool = False

    name = "proportional"
    uses_plan = True
    note_pages = 1

    def learn(self, plan_input: PlanInput, plan: Plan) -> dict[str, Array]:
        day = RestOfDay.of(plan_input)
        if self.training == "average":
            learned = weights.learn_weights(*_instance(day.thinned(_EVENTS_A_ROUND)), self.epsilon)
            return {"log_weight": learned}
        campaigns = len(day.catalog.ids)
        rounds = min(
            weights.learn_and_load_rounds(campaigns, self.epsilon),
            day.traffic.size // (_WINS_A_MINI_SAMPLE * campaigns),
        )
        rng = np.random.default_rng(abs(self.seed))
        learned = weights.learn_from_mini_samples(*_instance(day), self.epsilon, rng, rounds=rounds)
        return {"log_weight": learned}

    def prepare(self, catalog: Catalog, plan: Plan | None) -> None:
        self._span = range(0)
        if plan is not None and self.can_use(plan):
            self._span = span_of(plan, catalog)
            self._log_weight = plan.learned_by_account("log_weight", catalog, 0.0)

    def allocate(self, batch: Batch, state: BatchState) -> None:
        if not starts_within(batch, self._span):
            allocate_by_balance(batch, state)
            return
        step = math.log1p(self.epsilon) if self.correct else 0.0
        scratch = np.zeros((2, len(batch.use) if self.correct else 0))
        log_weight = self._log_weight - step * state.notes[:, CUTS]
        _allocate(batch, state, log_weight, step, scratch[0], scratch[1], self.seed)


def _instance(day: RestOfDay) -> tuple[weights.Demand, Floats]:
    """The day with one capacity a campaign: that of its most oversubscribed limit, in events.

    An advertiser's budget is shared among its campaigns in proportion to what they are offered.
    """
    batch, offered, shared = day.traffic, day.offered(), day.catalog.advertiser
    room = np.divide(day.left, offered, out=np.full(offered.shape, np.inf), where=offered > 0)
    members = np.flatnonzero(shared != NONE)
    room[members] = np.minimum(room[members], room[shared[members]])
    money, wins = offered[:, MONEY], offered[:, IMPRESSIONS]
    mean_price = np.divide(money, wins, out=np.ones(len(room)), where=money > 0)
    by_money = room[:, MONEY] < room[:, IMPRESSIONS]
    size = np.where(by_money[batch.campaign], batch.use / mean_price[batch.campaign], 1.0)
    demand = weights.Demand(batch.starts, batch.campaign, size * day.weight[batch.event])
    # Twice what is on offer is as good as no limit, and keeps the learners' sums finite.
    return demand, np.minimum(room.min(axis=1), 2) * wins


@compiled_in_place
def _allocate(
    batch: Batch,
    state: BatchState,
    log_weight: Floats,
    step: float,
    shares: Floats,
    bid_sizes: Floats,
    seed: int,
) -> None:
    for event in range(len(batch.time)):
        if step > 0:
            _measure(batch, state, event, bid_sizes)
        for bid in bids_of(batch, event):
            if fits(batch, state, event, bid):
                # Of exponential waits at rates equal to the weights, the shortest wins.
                wait = -math.log(uniform(batch.draw[event], seed, batch.campaign[bid]))
                state.score[bid] = log_weight[batch.campaign[bid]] - math.log(wait)
        if step > 0:
            _imagine(batch, state, event, 1.0, log_weight, shares, bid_sizes)
            _correct(batch, state, event, log_weight, step, shares, bid_sizes)
        award(batch, state, event)


@compiled_in_place
def _measure(batch: Batch, state: BatchState, event: int, bid_sizes: Floats) -> None:
    """Each bid's bid size of its campaign's capacity, or inf if it could never have won."""
    for bid in bids_of(batch, event):
        size = bid_size(state, batch.campaign[bid], batch.use[bid])
        bid_sizes[bid] = size if state.obstacle[bid] == OPEN and size <= 1 else math.inf


@compiled_in_place
def _imagine(
    batch: Batch,
    state: BatchState,
    event: int,
    copies: float,
    log_weight: Floats,
    shares: Floats,
    bid_sizes: Floats,
) -> None:
    """Add copies of an event to the imagined loads, split by the weights whoever is full."""
    heaviest, total = -math.inf, 0.0
    for bid in bids_of(batch, event):
        shares[bid] = log_weight[batch.campaign[bid]] if bid_sizes[bid] < math.inf else -math.inf
        heaviest = max(heaviest, shares[bid])
    for bid in bids_of(batch, event):
        shares[bid] = math.exp(shares[bid] - heaviest) if bid_sizes[bid] < math.inf else 0.0
        total += shares[bid]
    for bid in bids_of(batch, event):
        if shares[bid] > 0:
            shares[bid] /= total
            state.notes[batch.campaign[bid], LOAD] += round(
                copies * shares[bid] * bid_sizes[bid] * TICKS
            )


@compiled_in_place
def _correct(
    batch: Batch,
    state: BatchState,
    event: int,
    log_weight: Floats,
    step: float,
    shares: Floats,
    bid_sizes: Floats,
) -> None:
    """Cut weights until none of the event's campaigns is overfull, or none can take more."""
    for _ in range(_MOST_CUTS):
        overfull, has_room = NONE, False
        for bid in bids_of(batch, event):
            load = state.notes[batch.campaign[bid], LOAD] / TICKS
            if bid_sizes[bid] < math.inf and load < math.exp(2 * step):
                has_room = True
            elif shares[bid] * bid_sizes[bid] > _LEAST_LOAD and bid_sizes[bid] < math.inf:
                overfull = bid
        if overfull == NONE or not has_room:
            return
        campaign = batch.campaign[overfull]
        copies = state.notes[campaign, LOAD] / TICKS / (shares[overfull] * bid_sizes[overfull])
        _imagine(batch, state, event, -copies, log_weight, shares, bid_sizes)
        log_weight[campaign] -= step
        state.notes[campaign, CUTS] += 1
        _imagine(batch, state, event, copies, log_weight, shares, bid_sizes)
