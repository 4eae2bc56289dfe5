"""The three ways in which the trainer learns the weights of `proportional`.

The forecast is a mean of sampled days, which is the instance of Lavastida et al.'s Algorithm 3.
"""

import math
from typing import NamedTuple

import numpy as np

from adalloc.allocators import weights
from adalloc.allocators.day import RestOfDay
from adalloc.allocators.day_optimum import MOST_EVENTS, most_value
from adalloc.model.arrays import Array, Floats
from adalloc.model.catalog import NONE
from adalloc.model.counters import IMPRESSIONS, MONEY

_WINS_A_MINI_SAMPLE = 20  # per campaign; with fewer, a round's loads are mostly chance


class Learned(NamedTuple):
    tables: dict[str, Array]
    day: RestOfDay  # what they were learned on
    wins: Floats  # by bid of that: the events that they give it


def for_equal_bids(day: RestOfDay, epsilon: float) -> Learned:
    """Lavastida et al.'s Algorithm 5. Unequal bids count towards a budget at their price."""
    day = day.thinned(MOST_EVENTS)
    return _split_by(weights.learn_weights(*_instance(day), epsilon), day)


def from_mini_samples(day: RestOfDay, epsilon: float, seed: int) -> Learned:
    """Argue et al.'s Learn-&-Load, for as many rounds as the forecast has fresh parts.

    That is tens, where their Theorem 2.3 asks for thousands, so its guarantee does not hold. Short
    of those rounds the steps are longer, 2/√rounds if that is above ε, and a weight falls as soon
    as its load passes the capacity.
    """
    campaigns, rng = len(day.catalog.ids), np.random.default_rng(abs(seed))
    asked = weights.learn_and_load_rounds(campaigns, epsilon)
    rounds = min(asked, max(1, day.traffic.size // (_WINS_A_MINI_SAMPLE * campaigns)))
    step, slack = epsilon, 4
    if rounds < asked:
        step, slack = max(epsilon, min(0.5, 2 / math.sqrt(rounds))), 0
    learned = weights.learn_from_mini_samples(
        *_instance(day), step, rng, rounds=rounds, slack=slack
    )
    return _split_by(learned, day)


def for_unequal_bids(day: RestOfDay, smoothing: float) -> Learned:
    """Agrawal et al. multiply each weight up or down until it fills its limit, in thousands of
    rounds. The solver reaches the same weights in tens of steps.
    """
    day = day.thinned(MOST_EVENTS)
    best = most_value(day, smoothing)
    tables = {"price": best.price, "smoothing": np.array([smoothing])}
    return Learned({"log_weight": np.zeros(len(best.price)), **tables}, day, best.wins)


def _split_by(log_weight: Floats, day: RestOfDay) -> Learned:
    batch = day.traffic
    share = weights.split(
        weights.Demand(batch.starts, batch.campaign, day.weight[batch.event]), log_weight
    )
    return Learned({"log_weight": log_weight}, day, share * day.weight[batch.event])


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
