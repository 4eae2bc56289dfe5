"""The allocation LP, solved through its smoothed dual.

Each impression goes in fractions to its bids, to maximise value within the limits. For prices
p ≥ 0 on the limits, Σ limit × p + Σ max(0, best value − p × use) is an upper bound on that. With
the max replaced by a softmax the bound is smooth, and L-BFGS-B minimises it; the softmax shares
are then a nearly optimal allocation, which certifies the gap.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from adalloc.compiled import compiled
from adalloc.model.arrays import Floats, Ints

SHARPENING = (0.1, 0.02, 0.004, 0.001, 0.0002)
_CURVATURE = 20.0  # a 1% rise in a price cuts its use by about this many percent
_NEGLIGIBLE = 14.0  # a share below e^−14 is taken as none


class Bids(NamedTuple):
    """Weighted impressions. A column is a set of bids that draw on the same limits."""

    weight: Floats
    starts: Ints
    column: Ints
    price: Ints


@dataclass(frozen=True)
class Problem:
    parts: Iterable[Bids]  # read many times, one part at a time
    bonus: Floats  # by column: the value of a win beyond its price
    uses: Any  # sparse; row r has a 1 at 2c if column c's money counts against it, 2c + 1 its wins
    limit: Floats

    def column_prices(self, price: Floats) -> Floats:
        return np.asarray(self._used_by @ price).reshape(-1, 2)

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
    # A limit that cannot be reached is free, and one of zero shuts its bids out.
    price = np.where(problem.limit > 0, 0.0, ceiling)
    live = (problem.limit > 0) & (problem.limit < supply)
    if start is not None:
        price[live] = np.clip(start, 0, ceiling)[live]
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
                bounds=Bounds(0, ceiling[live] * to_scaled),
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
    np.maximum.at(cut, entries.col // 2, excess[entries.row])
    earned = response.taken[:, 0] + response.taken[:, 1] * problem.bonus
    bound = problem.limit @ price + response.surplus
    return Solution(price, float(bound), float(earned @ (1 - cut)))


def respond(problem: Problem, price: Floats, smoothing: float) -> Response:
    terms, taken = _terms(problem, price), np.zeros((len(problem.bonus), 2))
    smooth = surplus = 0.0
    for bids in problem.parts:
        sums = _softmax(bids, terms, smoothing, taken, np.zeros(0))
        smooth, surplus = smooth + sums[0], surplus + sums[1]
    return Response(smooth, surplus, taken)


def shares(problem: Problem, bids: Bids, price: Floats, smoothing: float) -> Floats:
    """The share of its impression that each bid takes."""
    share = np.zeros(len(bids.price))
    _softmax(bids, _terms(problem, price), smoothing, np.zeros((len(problem.bonus), 2)), share)
    return share


def surpluses(problem: Problem, bids: Bids, price: Floats) -> Floats:
    """Each impression's best surplus, or zero if it has no weight."""
    return _surpluses(bids, _terms(problem, price))


def _terms(problem: Problem, price: Floats) -> Floats:
    """By column: a bid's surplus is price × the first + the second, and its value price + third."""
    money, win = problem.column_prices(price).T
    return np.stack([1 - money, problem.bonus - win, problem.bonus], axis=1)


def _extent(problem: Problem) -> tuple[Floats, Floats, Floats]:
    """By limit: the most that could be used, a price that shuts all out, and a unit's worth."""
    columns = len(problem.bonus)
    offered, ceiling = np.zeros((columns, 2)), np.zeros((columns, 2))
    for bids in problem.parts:
        _survey(bids, problem.bonus, offered, ceiling)
    value = np.repeat(offered[:, 0] + offered[:, 1] * problem.bonus, 2)
    supply = problem.uses @ offered.ravel()
    highest = np.zeros(len(supply))
    entries = problem.uses.tocoo()
    np.maximum.at(highest, entries.row, ceiling.ravel()[entries.col])
    worth = np.maximum(problem.uses @ value, 1) / np.maximum(supply, 1e-9)
    return supply, 2 * highest, worth


@compiled
def _survey(bids: Bids, bonus: Floats, offered: Floats, ceiling: Floats) -> None:
    for event in range(len(bids.weight)):
        for bid in range(bids.starts[event], bids.starts[event + 1]):
            column, price = bids.column[bid], bids.price[bid]
            offered[column, 0] += bids.weight[event] * price
            offered[column, 1] += bids.weight[event]
            if price > 0:
                ceiling[column, 0] = max(ceiling[column, 0], 1 + bonus[column] / price)
            ceiling[column, 1] = max(ceiling[column, 1], price + bonus[column])


@compiled
def _surpluses(bids: Bids, terms: Floats) -> Floats:
    best = np.zeros(len(bids.weight))
    for event in np.flatnonzero(bids.weight):
        for bid in range(bids.starts[event], bids.starts[event + 1]):
            column = bids.column[bid]
            best[event] = max(best[event], bids.price[bid] * terms[column, 0] + terms[column, 1])
    return best


@compiled
def _softmax(
    bids: Bids, terms: Floats, smoothing: float, taken: Floats, share: Floats
) -> tuple[float, float]:
    """Add each column's takings to `taken`, and fill `share` unless it is empty."""
    weights, starts, columns, prices = bids
    smooth = surplus = 0.0
    odds = np.empty(np.diff(starts).max() if len(weights) else 0)
    near = np.empty(len(odds), np.uint64)
    for event, weight in enumerate(weights):
        # Unsigned, which spares each use as an index the test for a negative one.
        first, count = np.uint64(starts[event]), np.uint64(starts[event + 1] - starts[event])
        best, top_value = 0.0, 1.0
        for at in range(count):
            column, price = np.uint64(columns[first + at]), prices[first + at]
            odds[at] = price * terms[column, 0] + terms[column, 1]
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
            taken[np.uint64(columns[bid]), 0] += weight * part * prices[bid]
            taken[np.uint64(columns[bid]), 1] += weight * part
            if len(share):
                share[bid] = part
        surplus += weight * best
    return smooth + surplus, surplus
