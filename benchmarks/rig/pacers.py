"""Other ways to pace budgets in second-price auctions, written with no adalloc code.

*Throttling* bids the whole value, but enters only a share of the auctions. Each minute that share
falls by a step if spend is ahead of plan, and rises by it if not.

*Dual mirror descent* (Balseiro, Lu and Mirrokni, "The Best of Many Worlds") bids value / (1 + μ),
and moves μ by a step times spend less its target. Here that is done each minute, with spend as a
share of the budget. The step is added to μ, or to the logarithm of 1 + μ.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numba import njit

MINUTES = 24 * 60
THROTTLING, DESCENT, ENTROPIC_DESCENT = range(3)


class Day(NamedTuple):
    """Auction a has the bids starts[a]:starts[a + 1]."""

    minute: np.ndarray
    starts: np.ndarray
    bidder: np.ndarray
    value: np.ndarray
    budget: np.ndarray  # by bidder
    reserve: float


class Tuning(NamedTuple):
    rule: int
    step: float
    follows_traffic: bool  # its plan follows the bidder's own traffic of yesterday, not the clock
    catches_up: bool  # its target is what is left, spread over the rest of the plan


TUNINGS = {
    "throttling": [
        Tuning(THROTTLING, step, follows, False)
        for step, follows in product([0.0003125 * 2**n for n in range(12)], (False, True))
    ],
    "dual mirror descent": [
        Tuning(*each)
        for each in product(
            (DESCENT, ENTROPIC_DESCENT),
            [2.0**n for n in range(-5, 7)],
            (False, True),
            (False, True),
        )
    ],
}


def paced(yesterday, today, tuning):
    """By bidder: today's spend and value. It starts from its mean control of yesterday."""
    bids = np.ones((MINUTES, len(today.budget))) / 100
    if tuning.follows_traffic:
        minute = yesterday.minute.repeat(np.diff(yesterday.starts))
        cell = minute * len(today.budget) + yesterday.bidder
        bids += np.bincount(cell, minlength=bids.size).reshape(bids.shape)
    plan, control = bids / bids.sum(axis=0), np.ones(len(today.budget))
    for day in (yesterday, yesterday, today):
        spend, value, control = _run(day, plan, control, tuning, True)
    return spend, value


def in_equilibrium(day):
    """As `paced`, with the one multiplier for each bidder that hindsight would have chosen."""
    control, plan = np.ones(len(day.budget)), np.ones((MINUTES, len(day.budget)))
    for step in 0.2 * 0.99 ** np.arange(400):
        spend, value, _ = _run(day, plan, control, Tuning(DESCENT, 0.0, False, False), False)
        control = np.minimum(control * np.clip(day.budget / (spend + 1), 0.5, 2) ** step, 1)
    return spend, value


@njit
def _run(day, plan, start, tuning, stops_at_budget):
    """A control is a bidder's multiplier, or the share of auctions that it enters."""
    np.random.seed(0)
    control, mean_control, planned = start.copy(), np.zeros(len(start)), np.zeros(len(start))
    spend, value, auction = np.zeros(len(start)), np.zeros(len(start)), 0
    for minute in range(MINUTES):
        before = spend.copy()
        while auction < len(day.minute) and day.minute[auction] == minute:
            won, best, second = -1, 0.0, day.reserve
            for bid in range(day.starts[auction], day.starts[auction + 1]):
                own, offer = day.bidder[bid], day.value[bid]
                if tuning.rule == THROTTLING:
                    offer *= np.random.random() < control[own]
                else:
                    offer *= control[own]
                if stops_at_budget:
                    offer = min(offer, day.budget[own] - spend[own])
                if offer > best and offer >= day.reserve:
                    won, best, offer = bid, offer, best
                second = max(second, offer)
            if won >= 0:
                spend[day.bidder[won]] += second
                value[day.bidder[won]] += day.value[won]
            auction += 1
        target = plan[minute]
        if tuning.catches_up:
            target = target * (1 - before / day.budget) / np.maximum(1 - planned, 1e-9)
        planned += plan[minute]
        excess = (spend - before) / day.budget - target
        if tuning.rule == THROTTLING:
            control *= np.exp(tuning.step * np.sign(planned - spend / day.budget))
        elif tuning.rule == DESCENT:
            control = 1 / np.maximum(1 / control + tuning.step * excess, 1)
        else:
            control *= np.exp(-tuning.step * excess)
        control = np.minimum(np.maximum(control, 1e-3), 1)
        mean_control += control * plan[minute]
    return spend, value, mean_control
