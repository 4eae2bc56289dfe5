"""Purchases are credited to clicks alike on every ledger, in whatever order they come."""

import random
from collections import Counter
from contextlib import closing
from itertools import count

import msgspec
import pytest

from adalloc.engine.billing.notices import Claim
from adalloc.engine.billing.settlement import Checkout
from adalloc.model.campaign import Campaign
from adalloc.model.notice import Item, Purchase
from tests.support.events import DAY, MIDNIGHT, event
from tests.support.ledgers import InRedis, Process
from tests.support.shop import DAIRY, DRINKS, in_redis, net_sales

RIVAL = Campaign(id="rival", advertiser="goat", cpc_micros=100_000, products=("milk",))
ADS = {"milk": DAIRY, "cheese": DAIRY, "tea": DRINKS, "goat-milk": RIVAL}
WEEK = 7 * DAY


class Shop:
    def __init__(self, deployment, **lifetimes):
        deployment.load(DAIRY, DRINKS, RIVAL)
        self.process, self.sales, self.charges = Process(deployment, [0]), [], []
        rules = self.process.service.rules
        rules.lifetimes, self._names = rules.lifetimes._replace(**lifetimes), count()

    def notice(self, ad, second=0, user="ann", kind="click"):
        """Of a new decision, whose id is the notice's `hold.decision`."""
        offer = {"bids": {ADS[ad].id: 0.1}, "products": [ad.removeprefix("goat-")]}
        self.process.serve(0, [event(f"{ad}-{next(self._names)}", user=user, **offer)])
        (hold,) = self.process.holds(0)
        return Claim(kind, hold, price_micros=hold.price_micros, time=(MIDNIGHT + second) * 1000)

    def bill(self, *happened):
        claims = [each for each in happened if isinstance(each, Claim)]
        return self.process.service.bill(claims, [e for e in happened if isinstance(e, Checkout)])

    def report(self, *happened):
        """Returns all the sales so far."""
        bill = self.bill(*happened)
        assert self.process.service.commit_bill(bill) == "committed"
        self.sales += msgspec.to_builtins(bill.sales)
        self.charges += bill.records
        return net_sales(self.sales)


def purchase(second, *items, name="o", user="ann"):
    """Each item is a product, its price, and perhaps its seller."""
    items = [Item(product, price, 1, *seller) for product, price, *seller in items]
    return Checkout.of(Purchase(name, items), user, (MIDNIGHT + second) * 1000)


@pytest.fixture
def shop(deployment):
    return Shop(deployment)


def test_the_last_click_before_a_purchase_takes_it_even_if_it_is_reported_late(shop):
    first, last, after = (shop.notice(*e) for e in [("milk", 0), ("goat-milk", 100), ("milk", 201)])
    others = shop.notice("milk", 150, user="bob"), shop.notice("tea", 150)
    assert shop.report(first, *others, purchase(200, ("milk", 2))) == {("milk-0", False): 2_000_000}
    assert shop.report(last, after) == {("goat-milk-1", False): 2_000_000}
    assert [(each["campaign"], each["orders"]) for each in shop.sales] == [
        ("dairy", 1),
        ("dairy", -1),
        ("rival", 1),
    ]


def test_a_click_counts_for_seven_days(shop):
    shop.report(shop.notice("milk"))
    in_time, late = purchase(WEEK, ("milk", 2)), purchase(WEEK + 1, ("milk", 5), name="late")
    assert shop.report(in_time, late) == {("milk-0", False): 2_000_000}


def test_an_item_that_names_its_seller_goes_to_that_seller_or_counts_apart(shop):
    shop.report(shop.notice("milk"), shop.notice("goat-milk", 10))
    items = ("milk", 2, "farm"), ("butter", 3, "farm"), ("butter", 7), ("butter", 11, "leaf")
    assert shop.report(purchase(20, *items)) == {
        ("milk-0", False): 2_000_000,
        ("milk-0", True): 3_000_000,
    }


@pytest.mark.parametrize("hours", [0, 1])
def test_views_are_credited_only_within_their_own_window_and_after_clicks(deployment, hours):
    shop = Shop(deployment, view_credit_ms=hours * 3_600_000)
    views = shop.notice("milk", 100, kind="impression"), shop.notice("tea", 100, kind="impression")
    orders = purchase(200, ("milk", 2), ("tea", 3)), purchase(3701, ("milk", 5), name="late")
    assert shop.report(*views, shop.notice("tea"), *orders) == {("tea-2", False): 3_000_000} | (
        {("milk-0", False): 2_000_000} if hours else {}
    )


def test_one_users_clicks_on_one_ad_within_a_minute_bill_once(shop):
    clicks = [("milk", 0), ("milk", 59), ("cheese", 1), ("milk", 2, "bob"), ("milk", 60)]
    for each in clicks:
        shop.report(shop.notice(*each))
    assert [(each.billed_micros, each.clicks, each.filtered) for each in shop.charges] == [
        (100_000, 1, None),
        (0, 0, "repeated_click"),
        *[(100_000, 1, None)] * 3,
    ]


def test_two_workers_cannot_both_credit_one_purchase(shop):
    shop.report(shop.notice("milk"))
    rival = shop.bill(purchase(5, ("milk", 2)))
    shop.report(purchase(5, ("milk", 2)))
    assert shop.process.service.commit_bill(rival) == "stale"


def by_the_rule(clicks, orders):
    """The sales that are due, worked out from the whole story at once."""
    due = Counter()
    for order in orders:
        for item in order.order.items:
            eligible = [
                (hold.product == item.product, time, hold.decision)
                for user, seller, time, hold in clicks
                if user == order.user
                and 0 <= order.order.time - time <= WEEK * 1000
                and (item.seller == seller if item.seller else hold.product == item.product)
            ]
            if eligible:
                is_same, _, decision = max(eligible)
                due[decision, not is_same] += item.micros
    return due


@pytest.mark.parametrize("seed", range(8))
def test_any_order_and_repetition_gives_the_sales_that_are_due(shop, seed):
    """The story fits in the day by which a report may be late."""
    rng, users, clicks, happened = random.Random(seed), ["ann", "bob"], [], []
    for _ in range(10):
        ad, user = rng.choice(list(ADS)), rng.choice(users)
        happened.append(click := shop.notice(ad, rng.choice([0, 30, 900, 40_000]), user))
        clicks.append((user, ADS[ad].advertiser, click.time, click.hold))
    goods, sellers = ["milk", "cheese", "tea", "salt"], [None, None, "farm", "goat"]
    orders = [
        purchase(
            rng.choice([0, 30, 1000, 80_000]),
            *((rng.choice(goods), rng.randint(1, 99), rng.choice(sellers)) for _ in range(3)),
            name=name,
            user=rng.choice(users),
        )
        for name in range(6)
    ]
    happened += orders
    happened += rng.choices(happened, k=12)
    rng.shuffle(happened)
    while happened:
        size = rng.randint(1, 4)
        credited, happened = shop.report(*happened[:size]), happened[size:]
    assert credited == by_the_rule(clicks, orders) != {}
    by_order = Counter()
    for sale in shop.sales:
        by_order[sale["purchase"], sale["campaign"], sale.get("halo")] += sale["orders"]
    assert set(by_order.values()) <= {0, 1}


def test_a_user_is_kept_only_under_a_keyed_hash_and_only_for_the_window(redis_url):
    names = []
    for _ in range(2):
        with closing(InRedis(redis_url)) as deployment:
            shop = Shop(deployment)
            shop.report(shop.notice("milk", user="plain-id"))
            assert shop.report(purchase(5, ("milk", 2), user="plain-id"))
            kept = in_redis(deployment.store)
        assert "plain-id" not in repr([kept, shop.sales])
        (key,) = (key for key in kept if b":shopper:" in key)
        assert WEEK < kept[key][1] / 1000 <= WEEK + DAY  # a purchase may be reported a day late
        names.append(key.rpartition(b":")[2])
    assert names[0] != names[1]
