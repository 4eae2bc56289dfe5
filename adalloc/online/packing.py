"""Online fractional packing with predictions: Thang and Dürr, Algorithm 1.

An item that the prediction picks is taken to 1/(1 + η) while the prediction stays within the
budgets. Any other gets 1/(1 + η) of what a primal-dual rule gives it with its uses inflated by
1/η. The value is at least 1/(1 + η) of a feasible prediction's. With L = ln(1 + dρ/η), it is also
at least η / ((1 + η)(2L + η)) of the optimum, if `spread` (ρ) and `width` (d) are true bounds.

Departures, each needed for the paper's own proofs:

- Uses stay inflated after the prediction turns infeasible, as in Lemma 2. Line 5 stops inflating
  them, and then passes the budget.
- d counts the budgets that one item uses, not the items that use one budget.
- ρ is the spread of gain per unit of use, not of use alone: Lemma 1 needs that when gains differ.
- Fractions stop at 1, and at a full budget, so a wrong ρ costs value but never feasibility.
- Theorem 1 states robustness without the factor η. No rule can reach that: one that gives a
  worthless prediction 1/(1 + η) of a budget has η/(1 + η) left.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from statistics import fmean

import numpy as np
from scipy.optimize import brentq

from adalloc.online import checks
from adalloc.online.comparison import Comparison, Figure
from adalloc.online.linear import Column, LinearSolution, Uses, maximise
from adalloc.online.objectives import Item, Objective, Reach

TANGENTS = np.linspace(0, 8, 81).tolist()  # exposures at which the bound touches 1 − e^(−exposure)
ROUNDING = 1e-12  # so that ten uses of 0.1 fit a budget of 1


class Budgets(checks.Record, frozen=True):
    budgets: dict[str, float]
    audiences: dict[str, float] = {}  # noqa: RUF012 (msgspec copies an empty default)
    eta: float = 0.1
    spread: float = 100.0
    width: int | None = None

    def __post_init__(self) -> None:
        checks.all_positive("the budget", self.budgets)
        checks.all_positive("the size", self.audiences)
        checks.within("eta", self.eta, 1e-6, 1)
        checks.within("spread", self.spread, 1, checks.LARGEST)
        if self.width is not None:
            checks.within("width", self.width, 1, len(self.budgets))

    def check(self, item: Item) -> None:
        checks.known("budget", item.uses, self.budgets)
        checks.known("audience", item.reaches, self.audiences)

    def shares(self, item: Item) -> dict[str, float]:
        """The item's uses as fractions of the budgets."""
        self.check(item)
        return {name: use / self.budgets[name] for name, use in item.uses.items()}


class _Room:
    """The fraction of each budget that is left."""

    def __init__(self, setup: Budgets) -> None:
        self._left = dict.fromkeys(setup.budgets, 1.0)

    def fraction(self, shares: dict[str, float]) -> float:
        return max(0.0, min(1.0, *(self._left[name] / share for name, share in shares.items())))

    def take(self, shares: dict[str, float], fraction: float) -> None:
        for name, share in shares.items():
            self._left[name] -= fraction * share

    def take_whole(self, shares: dict[str, float]) -> bool:
        fits = all(share <= self._left[name] + ROUNDING for name, share in shares.items())
        if fits:
            self.take(shares, 1.0)
        return fits


class Packer:
    """Takes a fraction of each item in turn. `objective` builds an empty one: Reach by default."""

    def __init__(self, setup: Budgets, objective: Callable[[], Objective] | None = None) -> None:
        empty = objective or (lambda: Reach(setup.audiences))
        self._setup = setup
        self._taken, self._shadow = empty(), empty()  # F(x) and F(y)
        self._predicted_room, self._shadow_room = _Room(setup), _Room(setup)
        self._prices = dict.fromkeys(setup.budgets, 0.0)  # α
        self._width = setup.width or len(setup.budgets)
        self._rate = math.log1p(self._width * setup.spread / setup.eta)
        self.prediction_feasible = True

    @property
    def value(self) -> float:
        return self._taken.value

    def decide(self, item: Item, predicted: bool) -> float:
        """The fraction of the item to take."""
        shares, eta = self._setup.shares(item), self._setup.eta
        if predicted and self.prediction_feasible:
            self.prediction_feasible = self._predicted_room.take_whole(shares)
        follow = predicted and self.prediction_feasible
        if not follow:
            shares = {name: share / eta for name, share in shares.items()}
        shadow = self._raise_prices(shares, self._shadow.gain(item))
        self._shadow_room.take(shares, shadow)
        self._shadow.add(item, shadow)
        fraction = (1.0 if follow else shadow) / (1 + eta)
        self._taken.add(item, fraction)
        return fraction

    def _raise_prices(self, shares: dict[str, float], gain: float) -> float:
        """Take more of the item until its cost meets its gain, and return how much.

        The paper's process, dα/dy = L(bα + gain/d), is solved in closed form.
        """

        def price(name: str, fraction: float) -> float:
            before, share = self._prices[name], shares[name]
            growth = math.expm1(self._rate * share * fraction)
            return before + (before + gain / (self._width * share)) * growth

        def surplus(fraction: float) -> float:
            return gain - sum(share * price(name, fraction) for name, share in shares.items())

        if surplus(0.0) <= 0:
            return 0.0
        most = self._shadow_room.fraction(shares)
        fraction = most if surplus(most) >= 0 else float(brentq(surplus, 0, most))
        self._prices |= {name: price(name, fraction) for name in shares}
        return fraction


class Predictor:
    """Picks the items that are worth their cost at a sample's dual prices, while they fit.

    The paper takes predictions as given; this is one way to make them. `scale` is how many times
    larger than the sample the real instance is expected to be.
    """

    def __init__(self, setup: Budgets, sample: Sequence[Item], scale: float) -> None:
        self._setup, self._room = setup, _Room(setup)
        _, amounts, self._prices = _relaxation(setup, sample, scale)
        # Many items can be worth exactly their cost. They are picked as often as in the sample.
        tied = [amounts[n] / scale for n, item in enumerate(sample) if self._margin(item) == 0]
        self._tie_rate, self._ties_due = fmean(tied or [0]), 0.0

    def predict(self, item: Item) -> bool:
        shares, margin = self._setup.shares(item), self._margin(item)
        if margin == 0:
            margin, self._ties_due = divmod(self._ties_due + self._tie_rate, 1)
        return bool(self._prices) and margin > 0 and self._room.take_whole(shares)

    def _margin(self, item: Item) -> float:
        """The item's worth less its cost, or exactly zero if the solver cannot tell them apart."""
        terms = [-self._prices.get(row, 0.0) * use for row, use in _column(item).items()]
        margin = item.value + sum(terms)
        return margin if abs(margin) > 1e-6 * sum(map(abs, terms)) else 0.0


def first_come(setup: Budgets, items: Sequence[Item]) -> float:
    """The value of taking as much of each item as still fits."""
    room, reach = _Room(setup), Reach(setup.audiences)
    for item in items:
        shares = setup.shares(item)
        fraction = room.fraction(shares)
        room.take(shares, fraction)
        reach.add(item, fraction)
    return reach.value


def upper_bound(setup: Budgets, items: Sequence[Item]) -> float:
    """Bound from above the Reach of any feasible fractions. It is the optimum if there are no
    audiences."""
    return _relaxation(setup, items, 1.0).value


def compare(
    setup: Budgets, sample: Sequence[Item], items: Sequence[Item], rng: np.random.Generator
) -> Comparison:
    predictor = Predictor(setup, sample, len(items) / max(len(sample), 1))
    packer, prediction = Packer(setup), Reach(setup.audiences)
    decisions = []
    for item in items:
        predicted = predictor.predict(item) if item.predicted is None else item.predicted
        decisions.append(packer.decide(item, predicted))
        prediction.add(item, float(predicted and packer.prediction_feasible))
    alone = "prediction alone" if packer.prediction_feasible else "prediction until infeasible"
    return Comparison(
        "value",
        "higher",
        Figure(f"primal-dual, eta {setup.eta:g}", packer.value),
        Figure("first come, first served", first_come(setup, items)),
        Figure("upper bound" if setup.audiences else "optimum", upper_bound(setup, items)),
        decisions,
        (Figure(alone, prediction.value),),
    )


def _column(item: Item) -> Uses:
    uses: Uses = {("budget", name): use for name, use in item.uses.items()}
    for audience, share in item.reaches.items():
        uses["sum", audience] = -share
        uses["exposure", audience] = math.log1p(-min(share, 1 - ROUNDING))
    return uses


def _relaxation(setup: Budgets, items: Sequence[Item], copies: float) -> LinearSolution:
    """An audience's reached share is at most the sum of shares, and at most 1 − e^(−exposure)."""
    for item in items:
        setup.check(item)
    columns = [Column(item.value, _column(item), copies) for item in items]
    limits: dict[Hashable, float] = {("budget", name): b for name, b in setup.budgets.items()}
    for audience, size in setup.audiences.items() if items else ():
        slopes: Uses = {(audience, at): -math.exp(-at) for at in TANGENTS}
        columns.append(Column(0, {("exposure", audience): 1, **slopes}))
        columns.append(Column(size, {("sum", audience): 1, **dict.fromkeys(slopes, 1)}, 1))
        limits |= {(audience, at): 1 - (1 + at) * math.exp(-at) for at in TANGENTS}
    return maximise(columns, limits)
