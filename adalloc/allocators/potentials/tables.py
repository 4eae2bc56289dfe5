"""From what each request is expected to use and earn, to the potentials that a worker moves.

A log potential is start + gain × use − step × requests. These are the three constants for Devanur
et al.'s Algorithms 1 to 4, by the formulas in `exponential`.
"""

import math
from typing import NamedTuple

import numpy as np

from adalloc.allocators.day import TICKS
from adalloc.allocators.potentials import exponential
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.counters import UNITS

PROFIT, COLUMNS = UNITS, UNITS + 1  # an account has a potential for each unit, and then this one
FREE = -1e9  # the log cost of a unit that has no limit

_RESPONSE = 0.25  # a lower one suits traffic that keeps to its forecast, a higher one any other

_cost_drift, _reward_drift, _log_cost, _log_reward, _cost_epsilon, _reward_epsilon = (
    np.vectorize(formula, [float])
    for formula in (
        *(exponential.cost_drift, exponential.reward_drift),
        *(exponential.log_cost, exponential.log_reward),
        *(exponential.cost_epsilon, exponential.reward_epsilon),
    )
)


class ExpectedUse(NamedTuple):
    """A row for each limit, or for each kind of profit."""

    past: Floats  # a column: used or earned so far today
    total: Floats  # a column: the day's capacity c, or its optimum W
    largest: Floats  # a column: the most that one win adds
    mean: Floats  # by period: what one request is expected to add


class Potential(NamedTuple):
    """By row of an `ExpectedUse`, and by period."""

    start: Floats  # the logarithm when its stage begins
    gain: Floats  # its change for each unit used or earned
    step: Floats  # its fall with each request


def in_one_run(
    limits: ExpectedUse, profits: ExpectedUse, requests: Floats, epsilon: float, gamma: float
) -> tuple[Potential, Potential]:
    """Algorithms 1, 3 and 4. For a plan made in mid-day, the past counts as having gone to plan."""
    unit = gamma * limits.total
    step = _cost_drift(1.0, limits.mean / (1 + epsilon), unit, epsilon)
    drift = step @ requests[:, None] + epsilon / (1 + epsilon) * limits.past / unit
    start = _log_cost(0.0, limits.total, unit, epsilon, drift)
    costs = Potential(start, math.log1p(epsilon) / unit, step)

    unit, target = gamma * profits.total, profits.total * (1 - epsilon) / (1 + epsilon)
    step = _reward_drift(1.0, profits.mean / (1 + epsilon), unit, epsilon)
    drift = step @ requests[:, None] - epsilon / (1 + epsilon) * profits.past / unit
    start = _log_reward(0.0, target, unit, epsilon, drift)
    return costs, Potential(start, math.log1p(-epsilon) / unit, step)


def from_prices(
    limits: ExpectedUse, profits: ExpectedUse, price: Floats, reward: Floats
) -> tuple[Potential, Potential]:
    """Algorithms 1, 3 and 4 outside their theorem: each potential starts at its dual price.

    It moves by `_RESPONSE` × √γ for a win of the largest size γ that it has. A sum of 1/γ such wins
    strays by √(1/γ) of them by chance, so chance moves every potential by about as much.
    """

    def potential(expected: ExpectedUse, start: Floats, response: float) -> Potential:
        gain = response / np.sqrt(np.maximum(expected.largest, 1) * expected.total)
        return Potential(np.log(start)[:, None], gain, gain * expected.mean)

    # A lone reward would only steer the profit back to the forecast, even from above.
    rivalry = _RESPONSE if len(reward) > 1 else 0.0
    return potential(limits, price, _RESPONSE), potential(profits, reward, -rivalry)


def in_stages(
    limits: ExpectedUse, profits: ExpectedUse, requests: float, epsilon: float, gamma: float
) -> tuple[Potential, Potential]:
    """Algorithm 2, lines 5 to 7. `requests` is the day's, and `profits.mean` the stage before's."""
    share = np.diff(stage_shares(epsilon), prepend=0)
    bounds, failure = len(limits.total) + len(profits.total), epsilon / (3 * (len(share) - 1))
    over = _cost_epsilon(gamma, share, bounds, failure)
    unit = gamma * limits.total
    step = _cost_drift(1.0, limits.mean, unit, over)
    start = _log_cost(0.0, (1 + over) * share * limits.total, unit, over, share * requests * step)
    costs = Potential(start, np.log1p(over) / unit, step)

    caution = 1 + np.concatenate([over[:1], over[:-1]])
    optimum = np.maximum(profits.mean * requests, 1) / caution
    largest = np.maximum(profits.largest, 1.0)
    under = _reward_epsilon(largest, share * optimum, bounds, failure)
    step = _reward_drift(1.0, optimum / requests, largest, under)
    start = _log_reward(0.0, (1 - under) * share * optimum, largest, under, share * requests * step)
    return costs, Potential(start, np.log1p(-under) / largest, step)


def stage_shares(epsilon: float) -> Floats:
    """The share of the day's requests gone by at the end of each of Algorithm 2's stages."""
    parts = 2**20
    return np.array([end / parts for end in exponential.stage_ends(parts, epsilon)])


def by_account(
    costs: Potential, rewards: Potential, limited: Flags, kind: Ints, wins: Floats
) -> Floats:
    """Start, gain and step by account, period and column, with the step in whole ticks."""
    tables = np.zeros((len(costs), len(kind), COLUMNS, costs.step.shape[1]))
    start, _, step = tables
    start[:] = FREE
    for table, cost, reward in zip(tables, costs, rewards, strict=True):
        table[:, :PROFIT][limited], table[:, PROFIT] = cost, reward[kind]
    # A campaign notes its part of its kind's steps beside its wins, so both end at its midnight.
    part = wins + 1e-9
    step[:, PROFIT] *= (part / np.bincount(kind, part)[kind])[:, None]
    step[:] = np.round(step * TICKS)
    return tables.swapaxes(2, 3)
