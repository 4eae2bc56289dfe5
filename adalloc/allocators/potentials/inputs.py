"""The inputs of Devanur et al.'s Algorithms 1 to 4, from the trainer's forecast and sample.

The four differ in what they expect each request to use and to earn:

1. An even share of each limit, and of the optimum W.
2. The same, in stages of doubling length that each start afresh, with an ε of their own. W is
   estimated on the stage before, by `stages`, and the first ε of the day is only watched.
3. An even share of each limit, and what that share earns at this time of day.
4. What the optimum for the whole day uses and earns at this time of day.

The day is cut into periods within which these are constant: Algorithm 2's stages, or a few hours.
"""

import math
from typing import NamedTuple

import numpy as np

from adalloc.allocators.day import RestOfDay
from adalloc.allocators.day_optimum import MOST_EVENTS, Optimum
from adalloc.allocators.potentials.expected import ExpectedInstance
from adalloc.allocators.potentials.stages import Stages, requests_in_a_day
from adalloc.allocators.potentials.tables import (
    ExpectedUse,
    by_account,
    from_prices,
    in_one_run,
    in_stages,
)
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import NONE
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS
from adalloc.model.periods import HOUR
from adalloc.model.plan_input import PlanInput

PERIOD = 2 * HOUR  # with less, a campaign's planned use in one is mostly sampling noise

_SMALLEST_GAMMA = 1e-5  # any upper bound on γ will do, and this one keeps the logarithms in range
_LEAST_PRICE = 0.01  # of a bid's value: a potential that started at zero could never rise


class Tables(NamedTuple):
    edges: Ints  # the times between periods
    stage: Ints  # by period; NONE while Algorithm 2 watches
    printed: Flags  # one flag: whether the potentials start where the paper starts them
    # By account, period and column, as in `tables.Potential`.
    start: Floats
    gain: Floats
    step: Floats


class BidSize(NamedTuple):
    """The paper's γ: the most that one win is of a limit or of a kind's optimum."""

    found: float
    allowed: float  # by the theorems

    @classmethod
    def of(cls, limits: ExpectedUse, profits: ExpectedUse, epsilon: float) -> "BidSize":
        of_profits = (profits.largest / profits.total)[profits.total > 1]
        found = np.append(limits.largest / limits.total, of_profits).max(initial=0)
        bounds = len(limits.total) + len(profits.total)
        return cls(float(found), epsilon**2 / math.log(2 * bounds / epsilon))

    def gamma(self, given: float, requests: float) -> float:
        """What the printed rule is told.

        Above `allowed`, the costs could not fall in a day from where they start, at about n times a
        bid. Below 1/requests, the reward starts so high that the morning is sold at any cost.
        """
        return max(given or min(self), 1 / requests, _SMALLEST_GAMMA)


class _Periods(NamedTuple):
    events: list[Flags]  # which of the forecast's fall in each
    requests: Floats


def estimate(
    plan_input: PlanInput, kind: Ints, algorithm: int, epsilon: float, gamma: float
) -> tuple[Tables, BidSize]:
    """Algorithms 1, 3 and 4. `kind` is by account."""
    whole = RestOfDay.of(plan_input)
    day, limited = whole.thinned(MOST_EVENTS), _limited(whole)
    edges = np.arange((plan_input.now // PERIOD + 1) * PERIOD, plan_input.midnight.min(), PERIOD)
    periods = _periods(day, edges)

    instance = ExpectedInstance.of(day, kind)
    best = instance.best()
    use, profit = _means(instance, best.wins, periods, algorithm)
    optimum = instance.earned + profit @ periods.requests
    limits, profits = _limits(whole, use), _profits(whole, kind, instance.earned, optimum, profit)

    size = BidSize.of(limits, profits, epsilon)
    if printed := bool(gamma) or size.found <= size.allowed:
        gamma = size.gamma(gamma, requests_in_a_day(plan_input, whole))
        potentials = in_one_run(limits, profits, periods.requests, epsilon, gamma)
    else:
        potentials = from_prices(limits, profits, *_above_zero(best, day))
    tables = by_account(*potentials, limited, kind, _by_campaign(day, best.wins))
    return Tables(edges, np.zeros(len(edges) + 1, np.int64), np.array([printed]), *tables), size


def estimate_in_stages(
    plan_input: PlanInput, kind: Ints, epsilon: float, gamma: float
) -> tuple[Tables, BidSize]:
    """Algorithm 2. Of the forecast it reads only how many requests will come, and when."""
    stages = Stages(plan_input, epsilon)
    seen, profit = stages.seen, stages.profit_before(kind)
    use = (seen.used + seen.left)[:, :, None] / stages.requests * np.ones(profit.shape[1])
    optimum = profit[:, -1] * stages.requests
    limits, profits = _limits(seen, use), _profits(seen, kind, 0 * optimum, optimum, profit)

    size = BidSize.of(limits, profits, epsilon)
    gamma = size.gamma(gamma, stages.requests)
    potentials = in_stages(limits, profits, stages.requests, epsilon, gamma)
    offered = _by_campaign(seen, seen.weight[seen.traffic.event])
    tables = by_account(*potentials, _limited(seen), kind, offered)
    stage = np.where(profit.any(axis=0), np.arange(profit.shape[1]) - 1, NONE)
    return Tables(stages.edges, stage, np.array([True]), *tables), size


def _periods(day: RestOfDay, edges: Ints) -> _Periods:
    period = np.searchsorted(edges, day.traffic.time, "right")
    events = [period == each for each in range(len(edges) + 1)]
    return _Periods(events, np.array([day.weight[each].sum() for each in events]))


def _means(
    instance: ExpectedInstance, wins: Floats, periods: _Periods, algorithm: int
) -> tuple[Floats, Floats]:
    """What a request of each period should use, by account and unit, and earn, by kind."""
    day, count = instance.day, len(periods.events)
    coming = max(day.requests, 1.0)
    # A period with no forecast traffic, should some come after all, takes the day's means.
    use = np.tile(day.left[:, :, None] / coming, count)
    profit = np.tile(instance.assured(wins)[:, None] / coming, count)
    for at, (events, requests) in enumerate(zip(*periods, strict=True)):
        if requests and algorithm == 3:
            part = instance.part(np.flatnonzero(events))
            profit[:, at] = part.assured(part.best().wins) / requests
        elif requests and algorithm == 4:
            planned = wins * events[day.traffic.event] / requests
            use[:, :, at], profit[:, at] = day.use(planned), instance.profit(planned)
    return use, profit


def _limited(day: RestOfDay) -> Flags:
    return np.asarray(np.isfinite(day.left) & (day.used + day.left > 0))


def _limits(day: RestOfDay, mean_use: Floats) -> ExpectedUse:
    campaign, shared = day.traffic.campaign, day.catalog.advertiser
    largest = np.zeros(day.left.shape, np.int64)
    np.maximum.at(largest[:, MONEY], campaign, day.traffic.use)
    largest[campaign, IMPRESSIONS] = 1
    members = np.flatnonzero(shared != NONE)
    np.maximum.at(largest, shared[members], largest[members])
    columns, limited = (day.used, day.used + day.left, largest), _limited(day)
    past, total, most = (each[limited][:, None].astype(np.float64) for each in columns)
    return ExpectedUse(past, total, most, mean_use[limited])


def _profits(
    day: RestOfDay, kind: Ints, earned: Floats, optimum: Floats, mean: Floats
) -> ExpectedUse:
    largest = np.zeros(len(mean))
    np.maximum.at(largest, kind[day.traffic.campaign], day.value.astype(np.float64))
    return ExpectedUse(earned[:, None], np.maximum(optimum, 1)[:, None], largest[:, None], mean)


def _above_zero(best: Optimum, day: RestOfDay) -> tuple[Floats, Floats]:
    """The prices of the limits, and the rewards."""
    least = np.full(UNITS, _LEAST_PRICE)
    least[IMPRESSIONS] *= max(day.value.sum() / max(len(day.value), 1), 1)
    return np.maximum(best.price, least)[_limited(day)], np.maximum(best.reward, _LEAST_PRICE)


def _by_campaign(day: RestOfDay, wins: Floats) -> Floats:
    return np.bincount(day.traffic.campaign, wins, len(day.left)).astype(np.float64)
