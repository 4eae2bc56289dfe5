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

from adalloc.allocators.solver.dual import Bids, Problem, shutting_prices
from adalloc.allocators.solver.slots import longest_row
from adalloc.compiled import compiled
from adalloc.model.arrays import NONE, Flags, Floats, Ints
from adalloc.model.columns import FIXED, SECOND_PRICE
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS
from adalloc.model.draws import uniform

_JITTER = 0.02  # on each offer, so that equal bids share their events
_FIRST_GAIN, _GROWTH, _SHRINKING = 0.15, 1.25, 0.5
_SETTLED = 0.002  # every binding limit is met within this share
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
    """How the campaign of each column bids and pays."""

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
    depth = np.zeros(len(ceiling))
    if start is not None:
        depth = -np.log(np.maximum(1 - start / ceiling, np.exp(-_DEEPEST)))
    gain, last = np.full(len(ceiling), _FIRST_GAIN), np.zeros(len(ceiling))
    for step in range(steps + 1):
        price = ceiling * np.where(problem.limit > 0, -np.expm1(-depth), 2)
        terms, taken = problem.terms(price), np.zeros((len(problem.bonus), UNITS))
        for each in lots:
            _sell(each, bidders, terms, taken, np.zeros(0))
        use = problem.uses @ taken.ravel()
        error = np.clip(np.log((use + 1e-9) / (problem.limit + 1e-9)), -1, 1)
        error[((depth == 0) & (error < 0)) | (problem.limit <= 0)] = 0
        if step == steps or np.abs(error).max(initial=0) < _SETTLED:
            break
        change = np.select([error * last > 0, error * last < 0], [_GROWTH, _SHRINKING], 1)
        gain = np.minimum(gain * change, 1)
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
    pays, owner, priority, is_dealt = bidders
    weights, rank, outside, draws, starts, column, value, least, rivalry = lots
    offer = np.empty(longest_row(starts))  # 0 for a bid that does not compete
    for lot in range(len(weights)):
        first, end = starts[lot], starts[lot + 1]
        for bid in range(first, end):
            own = column[bid]
            mine = value[bid] * terms[own, 0] + terms[own, 1]
            if pays[own] == FIXED or terms[own, 0] < 1 or terms[own, 1] < 0:
                jitter = _JITTER * (uniform(draws[lot], 0, own) - 0.5)
                if pays[own] == FIXED:
                    mine = max(0.0, mine + jitter * (value[bid] + terms[own, 2]) + 1e-9)
                else:
                    mine = min(mine * (1 + jitter), value[bid])
            is_low = pays[own] != FIXED and mine < least[bid] * value[bid]
            offer[bid - first] = 0 if is_low else mine

        best, top, highest = NONE, 0, 0.0
        for earlier in range(rank[lot] - 1, -1, -1):
            best = NONE
            for bid in range(first, end):
                mine, own = offer[bid - first], column[bid]
                if mine <= 0 or (earlier and is_dealt[own]):
                    continue
                if best == NONE or priority[own] > top or (priority[own] == top and mine > highest):
                    best, top, highest = bid, priority[own], mine
            if earlier and best != NONE:
                for bid in range(first, end):
                    if rivalry[bid] == rivalry[best]:
                        offer[bid - first] = 0
        if best == NONE or highest < outside[lot]:
            continue

        own, money = column[best], float(value[best])
        if pays[own] != FIXED:
            beaten = outside[lot] if pays[own] == SECOND_PRICE else highest
            for bid in range(first, end):
                if priority[column[bid]] == top and owner[column[bid]] != owner[own]:
                    beaten = max(beaten, offer[bid - first])
            money = max(beaten, least[best] * value[best])
        taken[own, MONEY] += weights[lot] * money
        taken[own, IMPRESSIONS] += weights[lot]
        if len(paid):
            paid[best] = money / max(value[best], 1)
