"""A pacing equilibrium: prices at which no auction bidder passes a limit, or holds back needlessly.

A bidder whose money has the price p bids 1 − p times its value, which is the multiplier of
Conitzer, Kroer, Sodomka and Stier-Moses (arXiv:1706.07151). Campaigns with fixed prices take part
with their value less their prices. Each price is moved against its limit's excess, by a step that
shrinks when it overshoots. No method is known to be quick on every market, and this one proves
nothing: steering mends what it leaves.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from adalloc.allocators.chance import uniform
from adalloc.compiled import compiled
from adalloc.model.arrays import NONE, Flags, Floats, Ints
from adalloc.model.catalog import FIXED, SECOND_PRICE
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS
from adalloc.solver.dual import Bids, Problem, shutting_prices
from adalloc.solver.slots import longest_row

_JITTER = 0.02  # on each offer, so that equal bids share their events
_FIRST_GAIN, _GROWTH, _SHRINKING = 0.15, 1.25, 0.5
_DEEPEST = 12.0  # minus the logarithm of the least multiplier


class Lots(NamedTuple):
    """Slots for sale. Lot i has the bids starts[i]:starts[i + 1]."""

    weight: Floats
    rank: Ints  # of the slot in its request, from 1: so many bids less one have won before it
    outside: Floats  # what outside demand offers
    draw: Ints
    starts: Ints
    # By bid.
    column: Ints
    value: Ints
    least: Floats  # the share of its value that the floors require
    rivalry: Ints


class Bidders(NamedTuple):
    """By column."""

    pays: Ints
    owner: Ints
    priority: Ints
    is_dealt: Flags  # it bids in only one slot of a request, and so has not won an earlier one


class Equilibrium(NamedTuple):
    price: Floats
    taken: Floats  # by column: money and wins
    excess: float  # how far the limits are from settled, as a share of them


def equilibrium(
    problem: Problem, lots: Iterable[Lots], bidders: Bidders, start: Floats | None, steps: int
) -> Equilibrium:
    """Of the problem it takes the limits and the bonuses. `lots` are read once for each step."""
    parts = (Bids(each.weight, each.starts, each.column, each.value) for each in lots)
    has_fixed = problem.uses @ np.repeat(bidders.pays == FIXED, UNITS) > 0
    ceiling = np.maximum(shutting_prices(problem, parts), 1e-9) * (1 + _JITTER * has_fixed)
    depth = (
        np.zeros(len(ceiling))
        if start is None
        else -np.log(np.maximum(1 - start / ceiling, np.exp(-_DEEPEST)))
    )
    gain, last = np.full(len(ceiling), _FIRST_GAIN), np.zeros(len(ceiling))
    for step in range(steps + 1):
        price = ceiling * np.where(problem.limit > 0, -np.expm1(-depth), 2)
        terms, taken = problem.terms(price), np.zeros((len(problem.bonus), UNITS))
        for each in lots:
            _sell(each, bidders, terms, taken, np.zeros(0))
        use = problem.uses @ taken.ravel()
        error = np.clip(np.log((use + 1e-9) / (problem.limit + 1e-9)), -1, 1)
        error[(depth == 0) & (error < 0)] = 0
        if step < steps:
            gain = np.minimum(
                gain * np.select([error * last > 0, error * last < 0], [_GROWTH, _SHRINKING], 1), 1
            )
            depth, last = np.clip(depth + gain * error, 0, _DEEPEST), error
    return Equilibrium(price, taken, float(np.abs(error) @ use / max(use.sum(), 1e-9)))


def payments(problem: Problem, lots: Lots, bidders: Bidders, price: Floats) -> Floats:
    """By bid: the share of its value that it pays, or NaN if it loses."""
    paid = np.full(len(lots.value), np.nan)
    _sell(lots, bidders, problem.terms(price), np.zeros((len(problem.bonus), UNITS)), paid)
    return paid


@compiled
def _sell(lots: Lots, bidders: Bidders, terms: Floats, taken: Floats, paid: Floats) -> None:
    """By the rules of `allocators.award`. It adds to `taken`, and fills `paid` unless that is
    empty."""
    offer = np.empty(longest_row(lots.starts))  # 0 for a bid that does not compete
    for lot, weight in enumerate(lots.weight):
        first, count = lots.starts[lot], lots.starts[lot + 1] - lots.starts[lot]
        column, value = lots.column[first : first + count], lots.value[first : first + count]
        for at in range(count):
            own, jitter = column[at], _JITTER * (uniform(lots.draw[lot], 0, column[at]) - 0.5)
            offer[at] = value[at] * terms[own, 0] + terms[own, 1]
            if bidders.pays[own] == FIXED:
                offer[at] = max(0.0, offer[at] + jitter * (value[at] + terms[own, 2]) + 1e-9)
            elif terms[own, 0] < 1 or terms[own, 1] < 0:
                offer[at] = min(offer[at] * (1 + jitter), value[at])
            if bidders.pays[own] != FIXED and offer[at] < lots.least[first + at] * value[at]:
                offer[at] = 0

        best = NONE
        for earlier in range(lots.rank[lot] - 1, -1, -1):
            best = NONE
            for at in range(count):
                may_win = offer[at] > 0 and not (earlier and bidders.is_dealt[column[at]])
                if may_win and (
                    best == NONE
                    or (bidders.priority[column[at]], offer[at])
                    > (bidders.priority[column[best]], offer[best])
                ):
                    best = at
            for at in range(count if earlier and best != NONE else 0):
                if lots.rivalry[first + at] == lots.rivalry[first + best]:
                    offer[at] = 0
        if best == NONE or offer[best] < lots.outside[lot]:
            continue

        own, money = column[best], float(value[best])
        if bidders.pays[own] != FIXED:
            beaten = lots.outside[lot] if bidders.pays[own] == SECOND_PRICE else offer[best]
            for at in range(count):
                is_rival = bidders.priority[column[at]] == bidders.priority[own]
                if is_rival and bidders.owner[column[at]] != bidders.owner[own]:
                    beaten = max(beaten, offer[at])
            money = max(beaten, lots.least[first + best] * value[best])
        taken[own, MONEY] += weight * money
        taken[own, IMPRESSIONS] += weight
        if len(paid):
            paid[first + best] = money / max(value[best], 1)
