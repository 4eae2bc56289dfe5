"""A combinatorial auction by posted prices: each bidder buys the bundle that leaves it best off.

Source: Devanur, Jain, Sivan and Wilkens, section 7.2. Item prices come from `pricer`, which states
the guarantee on welfare. They are fixed before a bidder is seen, so none gains by misreporting.
The paper keeps supplies with high probability; here a sold-out item has an infinite price.
"""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from functools import partial

import numpy as np
from msgspec import Struct

from adalloc.errors import InputError
from adalloc.model.arrays import Floats
from adalloc.online import checks
from adalloc.online.comparison import Comparison, Figure
from adalloc.online.linear import Column, maximise
from adalloc.online.pricer import Estimate, Pricer


class Bundle(checks.Record, frozen=True):
    items: tuple[str, ...]
    value: float

    def __post_init__(self) -> None:
        if not self.items:
            raise InputError("a bundle has no items")
        checks.distinct("item", self.items)
        checks.positive("value", self.value)


class Sale(Struct, frozen=True):
    bundle: Bundle
    price: float


class Bidder(checks.Record, frozen=True):
    """Buys at most one of its bundles."""

    bundles: tuple[Bundle, ...]

    def choose(self, prices: Mapping[str, float]) -> Sale | None:
        """The first bundle with the most value above its price, if any has some."""
        offers = (Sale(b, sum(prices[item] for item in b.items)) for b in self.bundles)
        best = max(offers, key=lambda sale: sale.bundle.value - sale.price, default=None)
        return best if best and best.bundle.value > best.price else None


class Market(checks.Record, frozen=True):
    supply: dict[str, int]
    epsilon: float | None = None

    def __post_init__(self) -> None:
        if not self.supply:
            raise InputError("supply must name at least one item")
        checks.all_positive("the supply", self.supply)
        if self.epsilon is not None:
            checks.within("epsilon", self.epsilon, 0.001, 0.5)

    def check(self, bidder: Bidder) -> None:
        for bundle in bidder.bundles:
            checks.known("item", bundle.items, self.supply)

    def capacities(self) -> Floats:
        return np.array(list(self.supply.values()), dtype=np.float64)


class Auction:
    """Sells to about `horizon` bidders one at a time. With no sample, it learns from the first."""

    def __init__(self, market: Market, horizon: int, sample: Sequence[Bidder] = ()) -> None:
        self._market = market
        self._numbers = {item: number for number, item in enumerate(market.supply)}
        estimator = partial(_estimate, market)
        self._pricer = Pricer(market.capacities(), horizon, estimator, sample, market.epsilon)
        self.welfare = 0.0

    def prices(self) -> dict[str, float]:
        """What the next bidder is asked for each item."""
        prices = np.where(self._pricer.room >= 1, self._pricer.prices(), np.inf)
        return dict(zip(self._market.supply, prices.tolist(), strict=True))

    def sell(self, bidder: Bidder) -> Sale | None:
        self._market.check(bidder)
        sale = bidder.choose(self.prices())
        items, value = (sale.bundle.items, sale.bundle.value) if sale else ((), 0.0)
        self._pricer.record(bidder, [self._numbers[item] for item in items], 1.0, value)
        self.welfare += value
        return sale


def first_come(market: Market, bidders: Sequence[Bidder]) -> float:
    """The welfare when items are free until they run out."""
    left, welfare = Counter(market.supply), 0.0
    for bidder in bidders:
        if sale := bidder.choose({item: 0.0 if n else math.inf for item, n in left.items()}):
            left.subtract(sale.bundle.items)
            welfare += sale.bundle.value
    return welfare


def optimum(market: Market, bidders: Sequence[Bidder]) -> float:
    """The most welfare if bundles could be sold in part: an upper bound."""
    return _estimate(market, bidders, 1.0, market.capacities()).optimum


def compare(
    market: Market, sample: Sequence[Bidder], bidders: Sequence[Bidder], rng: np.random.Generator
) -> Comparison:
    auction = Auction(market, len(bidders), sample)
    sales = [auction.sell(bidder) for bidder in bidders]
    return Comparison(
        "welfare",
        "higher",
        Figure("posted prices" if sample else "posted prices in stages", auction.welfare),
        Figure("first come, first served", first_come(market, bidders)),
        Figure("fractional optimum", optimum(market, bidders)),
        sales,
    )


def _estimate(market: Market, bidders: Sequence[Bidder], copies: float, supply: Floats) -> Estimate:
    limits: dict[Hashable, float] = dict(zip(market.supply, supply.tolist(), strict=True))
    columns = []
    for kind, (bidder, count) in enumerate(Counter(bidders).items()):
        market.check(bidder)
        limits[kind] = count * copies
        columns += [Column(b.value, dict.fromkeys((kind, *b.items), 1.0)) for b in bidder.bundles]
    largest_value = max((column.value for column in columns), default=0.0)
    return Estimate(maximise(columns, limits).value, 1.0, largest_value)
