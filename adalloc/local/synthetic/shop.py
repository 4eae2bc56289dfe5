"""A made-up marketplace: sellers who advertise their products, and shoppers who search for them.

A search names an aisle, proposes some of its products, and has three sponsored slots. Its outcome
says how far the shopper looked, which products they would click, and which of those they would buy.
"""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np

from adalloc.model.campaign import Campaign, Pacing
from adalloc.model.event import Event, EventOutcome
from adalloc.model.money import MICROS
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY, day_start, to_datetime

# What is searched for, and its usual price.
AISLES = {"boots": 60, "coffee": 12, "lamps": 35, "headphones": 45, "backpacks": 40, "teapots": 20}
SLOTS = 3

_STYLES = ("alpine", "classic", "compact", "coastal", "everyday", "nordic", "studio", "vintage")
_NAMES = ("alder", "birch", "cedar", "elm", "hazel", "larch", "maple", "oak", "rowan", "willow")
_PRODUCTS_A_SELLER, _CANDIDATES = 4, 12
_CLICK_RATE, _ORDER_RATE = 0.05, 0.1  # the medians: of ads that are seen, and of clicks
_SEEING = (0.1, 0.2, 0.2, 0.5)  # the shares of shoppers who see no slot, one, two and all three
_MEDIAN_CLICK_SECONDS, _MEDIAN_ORDER_SECONDS = 4, 900
_CENT = MICROS // 100


class Product(NamedTuple):
    id: str
    aisle: str
    seller: str
    price: float
    click_rate: float
    order_rate: float

    @property
    def sales_a_click(self) -> float:
        return self.price * self.order_rate


class SyntheticShop:
    def __init__(self, seed: int = 0, sellers: int = 30, searches: int = 20_000) -> None:
        """`searches` is the mean for a day."""
        self.seed, self._searches = seed, searches
        rng = np.random.default_rng([seed, 4])
        self.sellers = [f"{_NAMES[at % len(_NAMES)]}-{at + 1}" for at in range(sellers)]
        self.products: list[Product] = []
        for at in range(sellers * _PRODUCTS_A_SELLER):
            aisle = list(AISLES)[at % len(AISLES)]
            product = Product(
                id=f"{rng.choice(_STYLES)}-{aisle}-{at + 1}",
                aisle=aisle,
                seller=self.sellers[at // _PRODUCTS_A_SELLER],
                price=round(AISLES[aisle] * rng.lognormal(0, 0.25), 2),
                click_rate=_CLICK_RATE * rng.lognormal(0, 0.4),
                order_rate=_ORDER_RATE * rng.lognormal(0, 0.3),
            )
            self.products.append(product)
        self._aisles = [self.products[at :: len(AISLES)] for at in range(len(AISLES))]
        self._aisles = list(filter(None, self._aisles))
        self._busiest_hour = rng.normal(17, 3, len(self._aisles))

    def campaigns(self, pacing: Pacing = "even") -> list[Campaign]:
        """One for each seller. Every third names a target return, and the others bid for clicks.

        About half of the budgets are too small for all that their sellers could win.
        """
        rng = np.random.default_rng([self.seed, 5])
        clicks = self._searches * float(np.dot(_SEEING, range(SLOTS + 1))) * _CLICK_RATE
        campaigns = []
        for at, seller in enumerate(self.sellers):
            own = self.products[at * _PRODUCTS_A_SELLER : (at + 1) * _PRODUCTS_A_SELLER]
            wanted_return = int(rng.integers(3, 7))
            bids = {each.id: _in_cents(each.sales_a_click / wanted_return) for each in own}
            fair_share = np.mean(list(bids.values())) / MICROS * clicks / len(self.sellers)
            fields: dict[str, object] = {
                "id": f"{seller}-products",
                "advertiser": seller,
                "pacing": pacing,
                "daily_budget_micros": _in_cents(np.ceil(fair_share * rng.lognormal(0.3, 0.6)) + 2),
            }
            if at % 3 == 2:
                fields |= {"target_roas": wanted_return, "products": list(bids)}
            else:
                fields |= {"pricing": "auction", "billing": "click", "product_bids_micros": bids}
            campaigns.append(Campaign.model_validate(fields))
        return campaigns

    def day(self, day: date) -> Iterator[list[Event]]:
        """One UTC day of searches, a quarter of an hour at a time."""
        rng = np.random.default_rng([self.seed, 6, day.toordinal()])
        hours = np.arange(BUCKETS_A_DAY)[:, None] * 24 / BUCKETS_A_DAY
        interest = 1.3 + np.cos(2 * np.pi * (hours - self._busiest_hour) / 24)
        made = 0
        for bucket, counts in enumerate(rng.poisson(self._searches * interest / interest.sum())):
            aisles = rng.permutation(np.arange(len(counts)).repeat(counts)).tolist()
            start = day_start(day, "UTC") + bucket * BUCKET
            times = np.sort(start + rng.integers(BUCKET, size=len(aisles))).tolist()
            yield [
                self._search(rng, f"{day:%y%m%d}-{number}", time, self._aisles[aisle])
                for number, (time, aisle) in enumerate(zip(times, aisles, strict=True), made)
            ]
            made += len(aisles)

    def _search(
        self, rng: np.random.Generator, name: str, time: int, aisle: list[Product]
    ) -> Event:
        found = [aisle[at] for at in rng.permutation(len(aisle))[:_CANDIDATES].tolist()]
        draws = zip(found, rng.random(len(found)).tolist(), strict=True)
        clicked = [each for each, draw in draws if draw < each.click_rate]
        bought = {each.id: each.price for each in clicked if rng.random() < each.order_rate}
        outcome = EventOutcome(
            clicked=tuple(each.id for each in clicked),
            after=round(_MEDIAN_CLICK_SECONDS * rng.lognormal(0, 1), 1),
            slots_seen=int(np.searchsorted(np.cumsum(_SEEING), rng.random())),
            bought=bought or None,
            bought_after=round(_MEDIAN_ORDER_SECONDS * rng.lognormal(0, 1.5)) if bought else 0,
        )
        return Event(
            id=name,
            ts=to_datetime(time),
            attrs={"keyword": aisle[0].aisle},
            user=f"u{rng.integers(self._searches)}",
            slots=SLOTS,
            products=tuple(each.id for each in found),
            outcome=outcome,
        )


def _in_cents(amount: float) -> int:
    """Round an amount to whole cents, and return it in micros."""
    return max(1, round(amount * 100)) * _CENT
