"""The allocation LP, solved through its smoothed dual.

Each impression goes in fractions to its bids, to maximise value within the limits. For prices
p ≥ 0 on the limits, Σ limit × p + Σ max(0, best value − p × use) is an upper bound on that. With
the max replaced by a softmax the bound is smooth, and L-BFGS-B minimises it; the softmax shares
are then a nearly optimal allocation, which certifies the gap.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from adalloc.allocators.solver.slots import SlotBids, fill_slots, longest_row
from adalloc.compiled import compiled, compiled_in_place
from adalloc.model.arrays import Floats, Ints
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS

SHARPENING = (0.1, 0.02, 0.004, 0.001, 0.0002)
SMOOTHINGS = SHARPENING[:3]  # for a plan, whose traffic is only a forecast
_CURVATURE = 20.0  # a 1% rise in a price cuts its use by about this many percent
_NEGLIGIBLE = 14.0  # a share below e^−14 is taken as none


class Bids(NamedTuple):
    """Weighted impressions. A column is a set of bids that draw on the same limits."""

    weight: Floats
    starts: Ints
    column: Ints
    price: Ints
    displacement_cost: Floats = np.zeros(0)  # by impression, if not empty: what selling it costs


@dataclass(frozen=True)
class Problem:
    parts: Iterable[Bids]  # read many times, one part at a time
    bonus: Floats  # by column: the value of a win beyond its price
    uses: Any  # sparse; at [limit, column × UNITS + unit], how much one of that unit takes of it
    limit: Floats
    # Bounds on the prices. A lowest price is what an unused unit of the limit is worth, and a
    # highest one what it costs to pass the limit.
    lowest: Floats | None = None
    highest: Floats | None = None
    requests: Iterable[SlotBids] = ()  # beside the parts, those with several slots
    # By column: how many times its value counts. Temperatures go by the value itself.
    importance: Floats | float = 1.0

    def terms(self, price: Floats) -> Floats:
        """By column: a bid's surplus is price × the first + the second, its value price + third."""
        cost, terms = (self._used_by @ price).reshape(-1, UNITS), np.empty((len(self.bonus), 3))
        terms[:, 0] = self.importance - cost[:, MONEY]
        terms[:, 1] = self.importance * self.bonus - cost[:, IMPRESSIONS]
        terms[:, 2] = self.bonus
        return terms

    @cached_property
    def _used_by(self) -> Any:
        return self.uses.T.tocsr()


@dataclass(frozen=True)
class Solution:
    price: Floats
    bound: float  # no allocation earns more
    value: float  # some allocation earns this

    @property
    def gap(self) -> float:
        return max(0.0, 1 - self.value / self.bound) if self.bound > 0 else 0.0


class Response(NamedTuple):
    """What the softmax allocation does at some prices."""

    smooth_surplus: float
    surplus: float
    taken: Floats  # by column: money and wins
    displacement_costs: float


def solve(
    problem: Problem,
    smoothings: Sequence[float] = SHARPENING,
    start: Floats | None = None,
    steps: int = 100,
    gap: float = 0.0,
) -> Solution:
    """Minimise at each smoothing in turn, stopping early once the certified gap is under `gap`.

    An impression's temperature is the smoothing times its best value.
    """
    supply, ceiling, worth = _extent(problem)
    lowest = np.zeros(len(supply)) if problem.lowest is None else problem.lowest
    ceiling = np.maximum(ceiling if problem.highest is None else problem.highest, lowest)
    # A limit that cannot be reached is free, and one of zero shuts its bids out.
    price = np.where(problem.limit > 0, lowest, ceiling)
    live = (problem.limit > 0) & (problem.limit < supply) & (lowest < ceiling)
    price[live] = np.clip(0 if start is None else start, lowest, ceiling)[live]
    # In these units the dual curves about equally along every price.
    scale = np.sqrt(_CURVATURE * problem.limit[live] / worth[live])
    unit = float(problem.limit[live] @ worth[live]) or 1.0

    def smoothed(scaled: Floats, smoothing: float) -> tuple[float, Floats]:
        price[live] = scaled / scale * math.sqrt(unit)
        response = respond(problem, price, smoothing)
        slack = problem.limit - problem.uses @ response.taken.ravel()
        total = problem.limit @ price + response.smooth_surplus
        return float(total / unit), slack[live] / scale / math.sqrt(unit)

    bound, value = math.inf, 0.0
    for smoothing in smoothings:
        if live.any():
            to_scaled = scale / math.sqrt(unit)
            found = minimize(
                smoothed,
                price[live] * to_scaled,
                args=(smoothing,),
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(lowest[live] * to_scaled, ceiling[live] * to_scaled),
                options={"maxfun": steps, "maxiter": steps, "ftol": 1e-9, "gtol": 1e-7},
            )
            price[live] = found.x / to_scaled
        latest = certify(problem, price, smoothing)
        bound, value = min(bound, latest.bound), max(value, latest.value)
        if value >= (1 - gap) * bound:
            break
    return Solution(price, bound, value)


def certify(problem: Problem, price: Floats, smoothing: float) -> Solution:
    """The bound at these prices, and the value of their allocation once cut to fit the limits."""
    response = respond(problem, price, smoothing)
    use = problem.uses @ response.taken.ravel()
    excess = np.divide(use - problem.limit, use, out=np.zeros(len(use)), where=use > problem.limit)
    cut = np.zeros(len(problem.bonus))
    entries = problem.uses.tocoo()
    np.maximum.at(cut, entries.col // UNITS, excess[entries.row])
    kept = response.taken * (1 - cut[:, None])
    earned = problem.importance * (kept[:, MONEY] + kept[:, IMPRESSIONS] * problem.bonus)
    value = earned.sum() - response.displacement_costs
    if problem.lowest is not None:
        value += problem.lowest @ (problem.limit - problem.uses @ kept.ravel())
    bound = problem.limit @ price + response.surplus
    return Solution(price, float(bound), float(value))


def respond(problem: Problem, price: Floats, smoothing: float) -> Response:
    terms, taken = problem.terms(price), np.zeros((len(problem.bonus), UNITS))
    smooth = surplus = displacement_costs = 0.0
    for bids in problem.parts:
        sums = _softmax(bids, terms, smoothing, taken, np.zeros(0))
        smooth, surplus, displacement_costs = (
            smooth + sums[0],
            surplus + sums[1],
            displacement_costs + sums[2],
        )
    for requests in problem.requests:
        filled = fill_slots(requests, terms, smoothing, taken)
        smooth, surplus = smooth + filled[0], surplus + filled[1]
    return Response(smooth, surplus, taken, displacement_costs)


def shares(problem: Problem, bids: Bids, price: Floats, smoothing: float) -> Floats:
    """The share of its impression that each bid takes."""
    share = np.zeros(len(bids.price))
    _softmax(bids, problem.terms(price), smoothing, np.zeros((len(problem.bonus), UNITS)), share)
    return share


def surpluses(problem: Problem, bids: Bids, price: Floats) -> Floats:
    """Each impression's best surplus, or zero if it has no weight."""
    return _surpluses(bids, problem.terms(price))


@compiled
def amounts(bids: Bids, share: Floats, columns: int) -> Floats:
    """By column and unit: the use if each bid took this share of its impression."""
    used = np.zeros((columns, UNITS))
    for event, weight in enumerate(bids.weight):
        for bid in range(bids.starts[event], bids.starts[event + 1]):
            used[bids.column[bid], MONEY] += weight * share[bid] * bids.price[bid]
            used[bids.column[bid], IMPRESSIONS] += weight * share[bid]
    return used


def shutting_prices(problem: Problem, parts: Iterable[Bids]) -> Floats:
    """By limit: the least price at which none of these bids has a surplus."""
    return _extent(replace(problem, parts=parts, requests=()))[1] / 2


def _extent(problem: Problem) -> tuple[Floats, Floats, Floats]:
    """By limit: the most that could be used, a price that shuts all out, and a unit's worth."""
    columns = len(problem.bonus)
    offered, ceiling = np.zeros((columns, UNITS)), np.zeros((columns, UNITS))
    for bids in problem.parts:
        _survey(bids, problem.bonus, offered, ceiling)
    for each in problem.requests:  # as if a bid could win every slot, which is only too much
        weight: Any = each.slots * (each.weight if len(each.weight) else 1.0)
        as_one = Bids(weight, each.starts, each.column, each.price)
        _survey(as_one, problem.bonus, offered, ceiling)
    # A price moves on the scale of its importance against its equals, and of 1 against the rest.
    value = (offered[:, MONEY] + offered[:, IMPRESSIONS] * problem.bonus) * problem.importance**0.5
    supply = problem.uses @ offered.ravel()
    highest, ceiling = np.zeros(len(supply)), (ceiling.T * problem.importance).T
    entries = problem.uses.tocoo()
    np.maximum.at(highest, entries.row, ceiling.ravel()[entries.col])
    worth = np.maximum(problem.uses @ np.repeat(value, UNITS), 1) / np.maximum(supply, 1e-9)
    return supply, 2 * highest, worth


@compiled_in_place
def _survey(bids: Bids, bonus: Floats, offered: Floats, ceiling: Floats) -> None:
    for event in range(len(bids.weight)):
        for bid in range(bids.starts[event], bids.starts[event + 1]):
            column, price = bids.column[bid], bids.price[bid]
            offered[column, MONEY] += bids.weight[event] * price
            offered[column, IMPRESSIONS] += bids.weight[event]
            if price > 0:
                ceiling[column, MONEY] = max(ceiling[column, MONEY], 1 + bonus[column] / price)
            ceiling[column, IMPRESSIONS] = max(ceiling[column, IMPRESSIONS], price + bonus[column])


@compiled
def _surpluses(bids: Bids, terms: Floats) -> Floats:
    best = np.zeros(len(bids.weight))
    for event, weight in enumerate(bids.weight):
        if not weight:
            continue
        displacement_cost = bids.displacement_cost[event] if len(bids.displacement_cost) else 0.0
        for bid in range(bids.starts[event], bids.starts[event + 1]):
            column = bids.column[bid]
            surplus = bids.price[bid] * terms[column, 0] + terms[column, 1] - displacement_cost
            best[event] = max(best[event], surplus)
    return best


@compiled
def _softmax(
    bids: Bids, terms: Floats, smoothing: float, taken: Floats, share: Floats
) -> tuple[float, float, float]:
    """Add each column's takings to `taken`, and fill `share` unless it is empty."""
    weights, starts, columns, prices, displacement_costs = bids
    smooth = surplus = paid = 0.0
    most = longest_row(starts)
    odds, near = np.empty(most), np.empty(most, np.uint64)
    for event, weight in enumerate(weights):
        # Unsigned, which spares each use as an index the test for a negative one.
        first, count = np.uint64(starts[event]), np.uint64(starts[event + 1] - starts[event])
        best, top_value, displacement_cost = (
            0.0,
            1.0,
            displacement_costs[event] if len(displacement_costs) else 0.0,
        )
        for at in range(count):
            column, price = np.uint64(columns[first + at]), prices[first + at]
            odds[at] = price * terms[column, 0] + terms[column, 1] - displacement_cost
            best, top_value = max(best, odds[at]), max(top_value, price + terms[column, 2])
        temperature = smoothing * top_value
        cutoff = best - _NEGLIGIBLE * temperature
        rivals = 0
        for at in range(count):  # without a branch, which would be mispredicted once an event
            near[rivals] = at
            rivals += odds[at] > cutoff

        total = 1.0
        if rivals == 1 and cutoff >= 0:
            odds[near[0]] = 1.0
        elif rivals:
            total = math.exp(-best / temperature) if cutoff < 0 else 0.0  # the share left unsold
            for rival in range(rivals):
                odds[near[rival]] = math.exp((odds[near[rival]] - best) / temperature)
                total += odds[near[rival]]
            smooth += weight * temperature * math.log(total)
        for rival in range(rivals):
            bid, part = first + near[rival], odds[near[rival]] / total
            taken[np.uint64(columns[bid]), MONEY] += weight * part * prices[bid]
            taken[np.uint64(columns[bid]), IMPRESSIONS] += weight * part
            paid += weight * part * displacement_cost
            if len(share):
                share[bid] = part
        surplus += weight * best
    return smooth + surplus, surplus, paid
