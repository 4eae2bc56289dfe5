"""Proportional: each campaign has a weight, and wins an event with a chance in proportion to it.

With equal bids this is the rule of Lavastida, Moseley, Ravi and Xu. Weights that earn 1 − ε of the
optimum on the forecast earn (1 − ε) × optimum − 2γ on traffic that differs from it by γ events
(Theorem 5), and weights that are off by a factor η earn (1 − ε) / η² of it (Theorem 6). The draw is
among the campaigns that have room (Algorithm 4), so no weights earn less than half.

Where bids differ it takes the weighted form of Agrawal, Zadimoghaddam and Mirrokni: the chance is
in proportion to weight × e^(value / λ), and leaving the event unsold has the weight 1. The weights
e^(−price / λ) of the smoothed dual's prices maximise value + λ × entropy, so on the forecast they
lose at most λ ln(1 + bids) of the optimum for each event.

Departures.
- λ is `smoothing` times the event's best value, and not one number for all events.
- A budget's weight is raised to the power of the money that the win takes.
- A campaign whose impressions have no price never leaves an event unsold: money is all alike.
- Those of the learners are in `learning`, and that of `correct` is in `cuts`.

Without weights for the day, the rule is Weighted-Balance.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import numpy as np
from msgspec import Meta

from adalloc.allocators.award import OPEN, BatchState, award, bids_of, fits, value_of
from adalloc.allocators.base import Allocator
from adalloc.allocators.day import RestOfDay, span_of, starts_within
from adalloc.allocators.proportional.cuts import Schedule, cuts, due_by_knot, schedule_of
from adalloc.allocators.weighted_balance import allocate_by_balance
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Array, Floats
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS
from adalloc.model.draws import uniform
from adalloc.model.plan import Plan
from adalloc.model.plan_input import PlanInput


class _Weights(NamedTuple):
    log_weight: Floats  # by campaign
    price: Floats  # by campaign and unit, with its advertiser's; empty for the rule of equal bids
    smoothing: float


@dataclass
class Proportional(Allocator):
    weighted: bool = True
    smoothing: Annotated[float, Meta(ge=0.001, le=1)] = 0.01
    epsilon: Annotated[float, Meta(ge=0.01, lt=1)] = 0.05
    training: Literal["average", "mini-samples"] = "average"
    correct: bool = False

    name = "proportional"
    uses_plan = True

    def learn(self, plan_input: PlanInput, plan: Plan) -> dict[str, Array]:
        # Imported here because only the trainer needs SciPy.
        from adalloc.allocators.proportional import learning

        day = RestOfDay.of(plan_input)
        if self.training == "mini-samples":
            learned = learning.from_mini_samples(day, self.epsilon, self.seed)
        elif self.weighted and np.any(day.value != day.value[:1]):
            learned = learning.for_unequal_bids(day, self.smoothing)
        else:
            learned = learning.for_equal_bids(day, self.epsilon)
        due = {"due": due_by_knot(learned.day, learned.wins, plan.knots)} if self.correct else {}
        return learned.tables | due

    def prepare(self, catalog: Catalog, plan: Plan | None) -> None:
        self._span = range(0)
        if plan is None or not self.can_use(plan):
            return
        self._span = span_of(plan, catalog)
        price, smoothing = np.zeros((0, UNITS)), 0.0
        if "price" in plan.learned:
            by_account = plan.learned_by_account("price", catalog, 0.0)
            shared = np.where(
                (catalog.advertiser != NONE)[:, None], by_account[catalog.advertiser], 0
            )
            price, smoothing = by_account[: len(shared)] + shared, plan.learned["smoothing"].item()
        log_weight = plan.learned_by_account("log_weight", catalog, 0.0)
        self._weights = _Weights(log_weight, price, smoothing)
        self._schedule = schedule_of(plan, catalog, self.epsilon, self.correct)

    def allocate(self, batch: Batch, state: BatchState) -> None:
        if starts_within(batch, self._span):
            _allocate(batch, state, self._weights, self._schedule, self.seed)
        else:
            allocate_by_balance(batch, state)


@compiled_in_place
def _allocate(
    batch: Batch, state: BatchState, weights: _Weights, schedule: Schedule, seed: int
) -> None:
    """Of exponential waits at rates equal to the weights, the shortest wins."""
    for event in range(len(batch.time)):
        draw, best_value = batch.draw[event], 1
        for bid in bids_of(batch, event):
            if fits(batch, state, event, bid):
                best_value = max(best_value, value_of(batch, state, bid))
        unsold = -_log_wait(draw, seed, NONE)
        for bid in bids_of(batch, event):
            if state.obstacle[bid] != OPEN:
                continue
            campaign, money = batch.campaign[bid], batch.use[bid]
            score = weights.log_weight[campaign] - _log_wait(draw, seed, campaign)
            if len(schedule.due):
                score -= math.log1p(schedule.epsilon) * cuts(
                    schedule, state, campaign, money, event
                )
            if len(weights.price):
                cost = money * weights.price[campaign, MONEY] + weights.price[campaign, IMPRESSIONS]
                score += (value_of(batch, state, bid) - cost) / (weights.smoothing * best_value)
                if score < unsold and weights.price[campaign, IMPRESSIONS] > 0:
                    continue
            state.score[bid] = score
        award(batch, state, event)


@compiled_in_place
def _log_wait(draw: int, seed: int, stream: int) -> float:
    return math.log(-math.log(uniform(draw, seed, stream)))
