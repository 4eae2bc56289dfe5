"""All that some notices and purchases come to: charges, sales, and lessons for the trainer."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from adalloc.engine.billing import notices
from adalloc.engine.billing.holds import Lifetimes, mask_name
from adalloc.engine.billing.notices import Bill, Claim, Counted
from adalloc.engine.billing.shoppers import Bought, Contact, Credited, Order, Shoppers, Touch
from adalloc.engine.billing.viewers import flipped, user_hashes
from adalloc.model.accounts import campaign_account
from adalloc.model.ads import ad_key
from adalloc.model.arrays import Array, Flags
from adalloc.model.batch import SLOT_BITS
from adalloc.model.catalog import Catalog
from adalloc.model.counters import Results
from adalloc.model.ledger import Ledger, Postings
from adalloc.model.lessons import Kind, lessons_of, summed
from adalloc.model.money import MAX_BID, to_micros
from adalloc.model.notice import Purchase


class Checkout(NamedTuple):
    """A purchase by somebody whose id may be kept."""

    user: str
    order: Order
    partition: int | None = None

    @classmethod
    def of(
        cls, purchase: Purchase, user: str, time: int, partition: int | None = None
    ) -> "Checkout":
        items = []
        for each in purchase.items:
            seller = each.advertiser if each.seller is None else each.seller
            micros = min(to_micros(Decimal(repr(each.price))) * each.quantity, MAX_BID)
            items.append(
                Bought(str(each.product), None if seller is None else str(seller), micros=micros)
            )
        return cls(user, Order(str(purchase.id), time, items), partition)


class Settler(NamedTuple):
    catalog: Catalog
    lifetimes: Lifetimes
    secret: bytes  # for hashing users' ids
    now: int | None  # when they all arrived; by default, each at its own time

    def settle(
        self,
        counted: Counted,
        checkouts: Sequence[Checkout],
        ledger: Ledger,
        read_shoppers: Callable[[Sequence[bytes]], Mapping[bytes, bytes]],
    ) -> Bill:
        """It changes nothing that it is given."""
        users = self._users(counted)
        buyers = user_hashes([each.user for each in checkouts], self.secret)
        shoppers = Shoppers(read_shoppers(list({*users.values(), *buyers})), self.lifetimes)
        is_repeat = np.zeros(len(counted.claims), np.bool_)
        for at, user in users.items():
            claim = counted.claims.each[at]
            contact = Contact.CLICK if counted.clicked[at] else Contact.VIEW
            is_repeat[at] = shoppers.touch(
                user, self._touch(claim, contact), self._arrival(claim), claim.partition
            )
        for user, (_, order, partition) in zip(buyers, checkouts, strict=True):
            order.arrived = order.time if self.now is None else self.now
            shoppers.buy(user, order, partition)

        bill = notices.bill(counted, is_repeat, self.catalog, ledger)
        self._add_sales(bill.charges, shoppers.credited)
        return bill._replace(
            sales=[each.sale for each in shoppers.credited],
            shoppers=list(shoppers.changes()),
            lessons=summed(*self._lessons(counted, is_repeat), *_sale_lessons(shoppers.credited)),
        )

    def _users(self, counted: Counted) -> dict[int, bytes]:
        """By place, for the claims that are noted for a user: the notice's, or else the event's."""
        wanted = counted.clicked | (counted.shown & (self.lifetimes.view_credit_ms > 0))
        claims = {at: counted.claims.each[at] for at in np.flatnonzero(wanted).tolist()}
        claims = {at: c for at, c in claims.items() if counted.clicked[at] or c.hold.product}
        named = {at: each.user for at, each in claims.items() if each.user}
        users = dict(zip(named, user_hashes(named.values(), self.secret), strict=True))
        if holds := {at: c.hold for at, c in claims.items() if c.hold.user and not c.user}:
            masked, names = [each.user for each in holds.values()], map(mask_name, holds.values())
            users |= zip(holds, flipped(masked, names, self.secret), strict=True)
        return dict(sorted(users.items()))

    def _touch(self, claim: Claim, contact: Contact) -> Touch:
        hold, at = claim.hold, self.catalog.index.get(claim.hold.campaign)
        return Touch(
            contact=contact,
            time=hold.time if claim.time is None else claim.time,
            decision=hold.decision,
            campaign=hold.campaign,
            advertiser=hold.advertiser if at is None else self.catalog.campaigns[at].advertiser,
            ad=hold.ad,
            product=hold.product,
            slot=hold.place % (1 << SLOT_BITS),
            day=hold.day,
        )

    def _arrival(self, claim: Claim) -> int:
        return max(claim.hold.time, (claim.time or 0) if self.now is None else self.now)

    def _add_sales(self, charges: Postings, credited: Sequence[Credited]) -> None:
        if sales := [each.sale for each in credited]:
            row = np.array([self.catalog.rows[campaign_account(each.campaign)] for each in sales])
            day = np.array([date.fromisoformat(each.day).toordinal() for each in sales])
            orders, micros, is_halo = np.array(
                [(s.orders, s.sales_micros, s.halo) for s in sales]
            ).T
            for column, amounts in (
                (Results.ORDERS, orders * (1 - is_halo)),
                (Results.SALES, micros * (1 - is_halo)),
                (Results.HALO_SALES, micros * is_halo),
            ):
                charges.add_results(row, day, column, amounts)

    def _lessons(self, counted: Counted, is_repeat: Flags) -> list[Array]:
        fields = counted.claims.holds
        if not (any(fields.lesson_weight) or any(fields.product)):
            return []
        pairs = zip(fields.lesson_weight, fields.product, strict=True)
        places = [at for at, pair in enumerate(pairs) if any(pair)]
        claims = [counted.claims.each[at] for at in places]
        holds = [each.hold for each in claims]
        keys = {pair: ad_key(*pair) for pair in {(each.campaign, each.ad) for each in holds}}
        ad = np.array([keys[each.campaign, each.ad] for each in holds])
        place, weight = (
            np.array([h.place for h in holds]),
            np.array([h.lesson_weight for h in holds]),
        )
        arrived = np.array(list(map(self._arrival, claims)))
        delay = arrived - [each.time for each in holds]
        clicked = (counted.clicked & ~is_repeat)[places]
        shows, clicks = counted.shown[places] & (weight > 0), clicked & (weight > 0)
        of_products = clicked & [each.product is not None for each in holds]
        return [
            lessons_of(
                Kind.SHOWN, ad[shows], delay[shows], place=place[shows], weight=weight[shows]
            ),
            lessons_of(Kind.CLICK, ad[clicks], delay[clicks], place=place[clicks]),
            lessons_of(Kind.PRODUCT_CLICK, ad[of_products], time=arrived[of_products]),
        ]


def _sale_lessons(credited: Sequence[Credited]) -> list[Array]:
    if not (own := [each for each in credited if not each.sale.halo]):
        return []
    ad = [ad_key(each.sale.campaign, each.sale.ad) for each in own]
    micros = [each.sale.sales_micros for each in own]
    delay = [each.delay_ms for each in own]
    return [lessons_of(Kind.SALE, ad, delay, weight=np.sign(micros), micros=micros)]
