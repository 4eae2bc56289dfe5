"""The inputs of Devanur et al.'s Algorithms 1 to 4, estimated from the trainer's forecast.

The four differ in what they expect each request to use and to earn:

1. An even share of each limit, and of the optimum W.
2. The same, in stages of doubling length that each start afresh, with an ε of their own and a
   cautious estimate of W. The first ε of the day is only watched. The paper solves for W on the
   stage before; here it is solved on the forecast, which is today's traffic when there is no other.
3. An even share of each limit, and what that share earns at this time of day.
4. What the optimum for the whole day uses and earns at this time of day.

The day is cut into periods within which these are constant: Algorithm 2's stages, or a few hours.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from adalloc.allocators.day import RestOfDay
from adalloc.allocators.potential_tables import (
    Expected,
    by_account,
    in_one_run,
    in_stages,
    stage_shares,
)
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import IMPRESSIONS, MONEY
from adalloc.model.periods import DAY, HOUR
from adalloc.model.plan_input import PlanInput

if TYPE_CHECKING:
    from adalloc.allocators.expected import ExpectedInstance

PERIOD = 2 * HOUR  # with less, a campaign's planned use in one is mostly sampling noise

_MOST_EVENTS = 16_384
_SMALLEST_GAMMA = 1e-5  # any upper bound on γ will do, and this one keeps the logarithms in range


class Tables(NamedTuple):
    edges: Ints  # the times between periods
    stage: Ints  # by period; NONE while Algorithm 2 watches
    # By account, period and column, as in `potential_tables.Potential`.
    start: Floats
    gain: Floats
    step: Floats


class _Periods(NamedTuple):
    events: list[Flags]  # which of the forecast's fall in each
    requests: Floats


def kinds_of(catalog: Catalog, fair: bool) -> Ints:
    """By account: its kind of profit. A campaign with no advertiser stands for itself."""
    owner = np.arange(len(catalog.accounts))
    shared = np.flatnonzero(catalog.advertiser != NONE)
    owner[shared] = catalog.advertiser[shared]
    return np.unique(owner * fair, return_inverse=True)[1]


def estimate(
    plan_input: PlanInput, algorithm: int, epsilon: float, gamma: float, fair: bool
) -> Tables:
    # Imported here because only the trainer needs SciPy.
    from adalloc.allocators.expected import ExpectedInstance

    whole = RestOfDay.of(plan_input)
    day, kind = whole.thinned(_MOST_EVENTS), kinds_of(plan_input.catalog, fair)
    in_a_day = _requests_in_a_day(plan_input, day)
    edges = _edges(plan_input, whole, algorithm, epsilon, in_a_day)
    periods = _periods(day, edges)

    instance = ExpectedInstance.of(day, kind)
    wins = instance.best_wins()
    use, profit = _means(instance, wins, periods, algorithm)
    limited = np.isfinite(day.left) & (day.used + day.left > 0)
    limits = _limits(whole, limited, use)
    profits = _profits(whole, instance, profit, periods)
    # Some request earns at least the mean, 1/m of the optimum. With a smaller γ the reward's step
    # is cut short, so it starts far too high and the morning's events are sold at any cost.
    gamma = max(gamma or _gamma(limits, profits, epsilon), 1 / in_a_day, _SMALLEST_GAMMA)

    if algorithm == 2:
        stage = np.arange(len(edges) + 1) - 1
        costs, rewards = in_stages(limits, profits, in_a_day, epsilon, gamma)
    else:
        stage = np.zeros(len(edges) + 1, np.int64)
        costs, rewards = in_one_run(limits, profits, periods.requests, epsilon, gamma)
    campaign_wins = np.bincount(day.traffic.campaign, wins, len(kind))
    return Tables(edges, stage, *by_account(costs, rewards, limited, kind, campaign_wins))


def _requests_in_a_day(plan_input: PlanInput, day: RestOfDay) -> float:
    """The paper's m. Tomorrow's early hours stand in for those that are past."""
    return max(
        float(plan_input.weight[plan_input.traffic.time < plan_input.now + DAY].sum()),
        day.requests,
        1,
    )


def _edges(plan_input: PlanInput, day: RestOfDay, algorithm: int, epsilon: float, m: float) -> Ints:
    if algorithm != 2:
        return np.arange((plan_input.now // PERIOD + 1) * PERIOD, plan_input.midnight.min(), PERIOD)
    order = np.argsort(day.traffic.time, kind="stable")
    gone = m - day.requests + day.weight[order].cumsum()
    ends = stage_shares(epsilon)[:-1] * m
    times = np.append(day.traffic.time[order], plan_input.midnight.min())
    # A stage that is over ended before anything that a worker may still see.
    return np.where(ends > m - day.requests, times[np.searchsorted(gone, ends, "right")], 0)


def _periods(day: RestOfDay, edges: Ints) -> _Periods:
    period = np.searchsorted(edges, day.traffic.time, "right")
    events = [period == each for each in range(len(edges) + 1)]
    return _Periods(events, np.array([day.weight[each].sum() for each in events]))


def _means(
    instance: "ExpectedInstance", wins: Floats, periods: _Periods, algorithm: int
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
            profit[:, at] = part.assured(part.best_wins()) / requests
        elif requests and algorithm == 4:
            planned = wins * events[day.traffic.event] / requests
            use[:, :, at], profit[:, at] = day.use(planned), instance.profit(planned)
    return use, profit


def _limits(day: RestOfDay, limited: Flags, mean_use: Floats) -> Expected:
    campaign, shared = day.traffic.campaign, day.catalog.advertiser
    largest = np.zeros(day.left.shape, np.int64)
    np.maximum.at(largest[:, MONEY], campaign, day.traffic.use)
    largest[campaign, IMPRESSIONS] = 1
    members = np.flatnonzero(shared != NONE)
    np.maximum.at(largest, shared[members], largest[members])
    columns = (day.used, day.used + day.left, largest)
    past, total, most = (each[limited][:, None].astype(np.float64) for each in columns)
    return Expected(past, total, most, mean_use[limited])


def _profits(
    day: RestOfDay, instance: "ExpectedInstance", mean: Floats, periods: _Periods
) -> Expected:
    earned, largest = instance.earned[:, None], np.zeros(len(mean), np.int64)
    np.maximum.at(largest, instance.kind[day.traffic.campaign], day.value)
    optimum = np.maximum(earned + mean @ periods.requests[:, None], 1)
    return Expected(earned, optimum, largest[:, None].astype(np.float64), mean)


def _gamma(limits: Expected, profits: Expected, epsilon: float) -> float:
    """The largest bid size, but no more than the theorems allow.

    A potential moves by e^(ε/γ) over a whole day. With a larger γ the costs could not fall from
    where they start, at about n times a bid, and nothing would be sold.
    """
    bid_sizes = np.concatenate([each.largest / each.total for each in (limits, profits)])
    return min(float(bid_sizes.max()), epsilon**2 / math.log(2 * len(bid_sizes) / epsilon))
