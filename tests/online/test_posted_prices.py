import math
from collections import Counter
from copy import deepcopy
from itertools import product

import numpy as np
import pytest

from adalloc.online.posted_prices import Auction, Bidder, Bundle, Market, first_come, optimum


def random_bidders(rng, count):
    def bundle():
        items = rng.permutation(list("abc"))[: rng.integers(1, 4)]
        return Bundle(tuple(items.tolist()), rng.uniform(1, 9))

    return [Bidder((bundle(), bundle())) for _ in range(count)]


@pytest.mark.parametrize("sample", [0, 10])
@pytest.mark.parametrize("seed", range(4))
def test_supply_holds_and_no_bidder_gains_by_lying(seed, sample):
    rng, market = np.random.default_rng(seed), Market({"a": 2, "b": 5, "c": 3})
    auction, sold = Auction(market, 10, random_bidders(rng, sample)), Counter()
    for bidder in random_bidders(rng, 20):

        def utility(sale, bidder=bidder):
            if sale is None:
                return 0
            held = (b.value for b in bidder.bundles if set(b.items) <= set(sale.bundle.items))
            return max(held, default=0) - sale.price

        lie = Bidder(tuple(Bundle(b.items, rng.uniform(1, 20)) for b in bidder.bundles))
        lied, posted, sale = deepcopy(auction).sell(lie), auction.prices(), auction.sell(bidder)
        assert utility(sale) >= max(0, utility(lied))
        if sale:
            assert sale.price == sum(posted[item] for item in sale.bundle.items)
            sold.update(sale.bundle.items)
    assert Counter() < sold <= Counter(market.supply)


@pytest.mark.parametrize("seed", range(4))
def test_the_fractional_optimum_bounds_every_allocation(seed):
    market = Market({"a": 1, "b": 2, "c": 2})
    bidders = random_bidders(np.random.default_rng(seed), 5)
    best = max(
        sum(bundle.value for bundle in chosen if bundle)
        for chosen in product(*((None, *bidder.bundles) for bidder in bidders))
        if Counter(i for bundle in chosen if bundle for i in bundle.items) <= Counter(market.supply)
    )
    assert best - 1e-6 <= optimum(market, bidders) <= 4 * best  # bundles hold at most three items


@pytest.mark.parametrize("sampled", [False, True])
def test_welfare_reaches_one_minus_two_epsilon_of_the_exact_optimum(sampled):
    # The best is to give every `a` to a pair, and the other `b`s to their best bidders.
    pair, cheap = Bidder((Bundle(("a", "b"), 10),)), Bidder((Bundle(("a",), 2), Bundle(("b",), 1)))
    kinds, rng = [pair, Bidder((Bundle(("b",), 4),)), cheap, cheap], np.random.default_rng(0)
    market = Market({"a": 2000, "b": 3000}, epsilon=0.06)
    bidders = [kinds[n] for n in rng.integers(4, size=10_000)]
    auction, best = Auction(market, len(bidders), kinds * sampled), 2000 * 10 + 1000 * 4
    for bidder in bidders:
        auction.sell(bidder)
    assert optimum(market, bidders) == pytest.approx(best)
    assert auction.welfare >= (1 - 2 * 0.06) * best > first_come(market, bidders)


def test_without_a_sample_the_first_stage_only_watches():
    auction, bidder = Auction(Market({"a": 100}, 0.1), 100), Bidder((Bundle(("a",), 1),))
    assert [auction.sell(bidder) for _ in range(10)] == [None] * 10
    assert auction.prices()["a"] < math.inf


def test_a_sample_that_wants_nothing_leaves_items_free():
    assert Auction(Market({"a": 1}), 10, [Bidder(())]).prices() == {"a": 0}
