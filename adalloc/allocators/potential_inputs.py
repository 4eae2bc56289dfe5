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
from typing import NamedTuple

import numpy as np

from adalloc.allocators import exponential
from adalloc.allocators.day import MONEY, TICKS, WINS, RestOfDay
from adalloc.model.arrays import Array, Floats, Ints
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.periods import DAY, HOUR
from adalloc.model.plan_input import PlanInput

PROFIT = 2  # the column after MONEY and WINS
FREE = -1e9  # the log cost of a measure that has no limit
PERIOD = 2 * HOUR  # with less, a campaign's planned use in one is mostly sampling noise

_MOST_EVENTS = 16_384
_SMALLEST_GAMMA = 1e-5  # any upper bound on γ will do, and this one keeps the logarithms in range

_cost_drift, _reward_drift, _log_cost, _log_reward, _cost_epsilon, _reward_epsilon = (
    np.vectorize(formula, [float])
    for formula in (
        *(exponential.cost_drift, exponential.reward_drift),
        *(exponential.log_cost, exponential.log_reward),
        *(exponential.cost_epsilon, exponential.reward_epsilon),
    )
)


class Tables(NamedTuple):
    edges: Ints  # the times between periods
    stage: Ints  # by period; NONE while Algorithm 2 watches
    # By account and period, for MONEY, WINS and PROFIT.
    start: Floats  # the log potential when its stage begins
    gain: Floats  # its change for each unit used or earned
    step: Floats  # its fall with each request, in whole ticks


class _Expected(NamedTuple):
    """A row for each limit, or for each kind of profit."""

    past: Floats  # a column: used or earned so far today
    total: Floats  # a column: the day's capacity c, or its optimum W
    mean: Floats  # by period: what one request is expected to add


Potential = tuple[Floats, Floats, Floats]  # start, gain and step, with the rows of an `_Expected`


def kinds_of(catalog: Catalog, fair: bool) -> Ints:
    """By account: its kind of profit. A campaign with no advertiser stands for itself."""
    owner = np.arange(len(catalog.accounts))
    shared = np.flatnonzero(catalog.advertiser != NONE)
    owner[shared] = catalog.advertiser[shared]
    return np.unique(owner * fair, return_inverse=True)[1]


def stage_shares(epsilon: float) -> Floats:
    """The share of the day's requests gone by at the end of each of Algorithm 2's stages."""
    parts = 2**20
    return np.array([end / parts for end in exponential.stage_ends(parts, epsilon)])


def estimate(
    plan_input: PlanInput, algorithm: int, epsilon: float, gamma: float, fair: bool
) -> Tables:
    # Imported here because only the trainer needs SciPy.
    from adalloc.allocators.expected import ExpectedInstance

    whole = RestOfDay.of(plan_input)
    day, kind = whole.thinned(_MOST_EVENTS), kinds_of(plan_input.catalog, fair)
    coming, in_a_day = max(day.requests, 1.0), _requests_in_a_day(plan_input, day)
    edges = _edges(plan_input, whole, algorithm, epsilon, in_a_day)
    period = np.searchsorted(edges, day.traffic.time, "right")
    periods = [period == each for each in range(len(edges) + 1)]
    requests = np.array([day.weight[events].sum() for events in periods])

    instance = ExpectedInstance.of(day, kind)
    wins = instance.best_wins()
    # A period with no forecast traffic, should some come after all, takes the day's means.
    use = np.tile(day.left[:, :, None] / coming, len(periods))
    profit = np.tile(instance.assured(wins)[:, None] / coming, len(periods))
    for at in np.flatnonzero(requests * (algorithm > 2)):
        if algorithm == 3:
            part = instance.part(np.flatnonzero(periods[at]))
            profit[:, at] = part.assured(part.best_wins()) / requests[at]
        else:
            planned = wins * periods[at][day.traffic.event] / requests[at]
            use[:, :, at], profit[:, at] = day.use(planned), instance.profit(planned)

    limited = np.isfinite(day.left) & (day.used + day.left > 0)
    used, earned = day.used[limited][:, None].astype(np.float64), instance.earned[:, None]
    limits = _Expected(used, used + day.left[limited][:, None], use[limited])
    profits = _Expected(earned, np.maximum(earned + profit @ requests[:, None], 1), profit)
    bid_sizes = _largest(whole, kind)
    gamma = gamma or _gamma(
        bid_sizes[0][limited] / limits.total.T, bid_sizes[1] / profits.total.T, epsilon
    )
    # Some request earns at least the mean, 1/m of the optimum. With a smaller γ the reward's step
    # is cut short, so it starts far too high and the morning's events are sold at any cost.
    gamma = max(gamma, 1 / in_a_day, _SMALLEST_GAMMA)

    if algorithm == 2:
        stage = np.arange(len(periods)) - 1
        largest = np.maximum(bid_sizes[1], 1.0)[:, None]
        costs, rewards = _in_stages(limits, profits, largest, in_a_day, epsilon, gamma)
    else:
        stage = np.zeros(len(periods), np.int64)
        costs, rewards = _in_one_run(limits, profits, requests, epsilon, gamma)
    shares = day.use(wins)[:, WINS] * (np.arange(len(kind)) < len(plan_input.catalog.ids))
    return Tables(edges, stage, *_by_account(costs, rewards, limited, kind, shares))


def _in_one_run(
    limits: _Expected, profits: _Expected, requests: Floats, epsilon: float, gamma: float
) -> tuple[Potential, Potential]:
    """Algorithms 1, 3 and 4. For a plan made in mid-day, the past counts as having gone to plan."""
    unit = gamma * limits.total
    step = _cost_drift(1.0, limits.mean / (1 + epsilon), unit, epsilon)
    drift = step @ requests[:, None] + epsilon / (1 + epsilon) * limits.past / unit
    costs = _log_cost(0.0, limits.total, unit, epsilon, drift), math.log1p(epsilon) / unit, step

    unit, target = gamma * profits.total, profits.total * (1 - epsilon) / (1 + epsilon)
    step = _reward_drift(1.0, profits.mean / (1 + epsilon), unit, epsilon)
    drift = step @ requests[:, None] - epsilon / (1 + epsilon) * profits.past / unit
    return costs, (
        _log_reward(0.0, target, unit, epsilon, drift),
        math.log1p(-epsilon) / unit,
        step,
    )


def _in_stages(
    limits: _Expected,
    profits: _Expected,
    largest: Floats,
    requests: float,
    epsilon: float,
    gamma: float,
) -> tuple[Potential, Potential]:
    """Algorithm 2, lines 5 to 7. `largest` is w_max, and `requests` the whole day's."""
    share = np.diff(stage_shares(epsilon), prepend=0)
    bounds, failure = len(limits.total) + len(profits.total), epsilon / (3 * (len(share) - 1))
    over = _cost_epsilon(gamma, share, bounds, failure)
    unit = gamma * limits.total
    drift = _cost_drift(share * requests, limits.total / requests, unit, over)
    start = _log_cost(0.0, (1 + over) * share * limits.total, unit, over, drift)
    costs = start, np.log1p(over) / unit, _cost_drift(1.0, limits.mean, unit, over)

    caution = 1 + np.concatenate([over[:1], over[:-1]])
    optimum = profits.total / caution
    under = _reward_epsilon(largest, share * optimum, bounds, failure)
    drift = _reward_drift(share * requests, optimum / requests, largest, under)
    start = _log_reward(0.0, (1 - under) * share * optimum, largest, under, drift)
    step = _reward_drift(1.0, profits.mean / caution, largest, under)
    return costs, (start, np.log1p(-under) / largest, step)


def _gamma(of_limits: Floats, of_profits: Floats, epsilon: float) -> float:
    """The largest bid size, but no more than the theorems allow.

    A potential moves by e^(ε/γ) over a whole day. With a larger γ the costs could not fall from
    where they start, at about n times a bid, and nothing would be sold.
    """
    bid_sizes = np.concatenate([of_limits.ravel(), of_profits.ravel()])
    return min(float(bid_sizes.max()), epsilon**2 / math.log(2 * len(bid_sizes) / epsilon))


def _largest(day: RestOfDay, kind: Ints) -> tuple[Floats, Floats]:
    """The most that one win uses, by account and measure, and earns, by kind."""
    campaign, shared = day.traffic.campaign, day.catalog.advertiser
    use, value = np.zeros(day.left.shape, np.int64), np.zeros(kind.max() + 1, np.int64)
    np.maximum.at(use[:, MONEY], campaign, day.traffic.use)
    use[campaign, WINS] = 1
    members = np.flatnonzero(shared != NONE)
    np.maximum.at(use, shared[members], use[members])
    np.maximum.at(value, kind[campaign], day.value)
    return use.astype(np.float64), value.astype(np.float64)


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


def _by_account(
    costs: Potential, rewards: Potential, limited: Array, kind: Ints, shares: Floats
) -> Floats:
    """Start, gain and step by account, period and column."""
    tables = np.zeros((3, len(kind), 3, costs[2].shape[1]))
    tables[0] = FREE
    for table, cost, reward in zip(tables, costs, rewards, strict=True):
        table[:, :PROFIT][limited], table[:, PROFIT] = cost, reward[kind]
    # A campaign notes its part of its kind's steps beside its wins, so both end at its midnight.
    shares = shares + 1e-9
    tables[2, :, PROFIT] *= (shares / np.bincount(kind, shares)[kind])[:, None]
    tables[2] = np.round(tables[2] * TICKS)
    return tables.swapaxes(2, 3)
