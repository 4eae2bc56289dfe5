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

from adalloc.allocators.base import Allocator
from adalloc.allocators.book import Book, award, bids_of, fits, value_of
from adalloc.allocators.chance import uniform
from adalloc.allocators.steering import Course, course_of, steered_price
from adalloc.allocators.weighted_balance import allocate_by_balance, balanced_score
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Flags, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import ASAP, EVEN, NONE, TOTAL_MONEY, Catalog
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
            self._course = course_of(plan, catalog)
            self._pacing = catalog.pacing
            self._patient = _patient(catalog, self._course)

    def allocate(self, batch: Batch, book: Book) -> None:
        if (plan := self._plan) is None:
            allocate_by_balance(batch, book)
        else:
            habits = self._pacing, self._patient
            _allocate(batch, book, self._course, *habits, plan.heat, plan.fallback, self.seed)


@compiled_in_place
def fallback_weight(when_fresh: float, age: int) -> float:
    """The weight on Weighted-Balance for a plan of this age."""
    staleness = min(1.0, max(0.0, (age - FRESH_FOR) / (STALE_AT - FRESH_FOR)))
    return when_fresh + (1 - when_fresh) * staleness


def _patient(catalog: Catalog, course: Course) -> Flags:
    """Which campaigns may let an impression go unsold.

    Money that is paced freely and must go today gains nothing by waiting: a micro earns a micro.
    """
    counted = (course.resource[:, 1::2] != NONE).any(axis=1)
    total = course.resource[:, TOTAL_MONEY]
    saving = np.append(course.legs["reserve"][0] > 0, False)[total]
    waits = np.append(counted | saving, False)
    outranks = catalog.priority > catalog.priority.min(initial=0)
    own = waits[: len(catalog.ids)] | waits[catalog.advertiser]
    return np.asarray(own | outranks | (catalog.pacing == EVEN))


@compiled_in_place
def _allocate(
    batch: Batch,
    book: Book,
    course: Course,
    pacing: Ints,
    patient: Flags,
    heat: float,
    fallback: float,
    seed: int,
) -> None:
    for event in range(len(batch.time)):
        time, draw = batch.time[event], batch.draw[event]
        weight = fallback_weight(fallback, time - course.made_at)
        spread = heat * _best_value(batch, book, event)
        unsold = _gumbel(draw, seed, NONE)
        for bid in bids_of(batch, event):
            if not fits(batch, book, event, bid):
                continue
            if time - course.made_at >= STALE_AT:
                book.score[bid] = balanced_score(batch, book, bid)
                continue
            campaign, value = batch.campaign[bid], value_of(batch, book, bid)
            noise = spread * (_gumbel(draw, seed, campaign) - unsold)
            if pacing[campaign] == ASAP:
                book.score[bid] = value + (1 - weight) * noise
                continue
            cost = _cost(course, book, campaign, batch.price[bid], time, book.pace[event])
            if cost == math.inf:
                continue
            score = (1 - weight) * (value - cost + noise)
            if weight > 0:
                score += weight * balanced_score(batch, book, bid)
            if score >= 0 or cost == 0 or not patient[campaign]:
                book.score[bid] = score
        award(batch, book, event)


@compiled_in_place
def _cost(course: Course, book: Book, campaign: int, price: int, time: int, pace: int) -> float:
    """Σ price × use over the resources of a campaign and its advertiser."""
    cost = 0.0
    for account in (campaign, book.advertiser[campaign]):
        for counter in range(4):
            if account != NONE and course.resource[account, counter] != NONE:
                use = 1 if counter % 2 else price  # counters alternate: money, impressions
                if use > 0:
                    cost += use * steered_price(course, book, account, counter, time, pace)
    return cost


@compiled_in_place
def _best_value(batch: Batch, book: Book, event: int) -> int:
    best = 1
    for bid in bids_of(batch, event):
        best = max(best, value_of(batch, book, bid))
    return best


@compiled_in_place
def _gumbel(draw: int, seed: int, stream: int) -> float:
    return -math.log(-math.log(uniform(draw, seed, stream)))
