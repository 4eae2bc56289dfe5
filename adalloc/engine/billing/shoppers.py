"""Each user's recent clicks and purchases, from which sales are credited and repeats are told.

An item goes to the best click that is known for it, and a better one that arrives later takes it
over. So the result does not depend on the order in which clicks and purchases come. A user's record
is kept under a keyed hash, and a commit replaces it only if it is still as it was read.
"""

from collections.abc import Iterator, Mapping
from datetime import date
from enum import IntEnum
from hashlib import blake2b
from typing import NamedTuple

import msgspec
from msgspec import Struct

from adalloc.engine.billing.holds import Lifetimes
from adalloc.errors import AdallocError
from adalloc.model.notice import Sale

_FORMAT = b"\x01"
_MOST_TOUCHES, _MOST_ITEMS = 200, 2000  # of one user; the oldest go first


class Contact(IntEnum):
    CLICK = 0
    REPEATED_CLICK = 1
    VIEW = 2


class Touch(Struct, array_like=True, frozen=True, gc=False):
    """A user's click on an ad, or view of one."""

    contact: Contact
    time: int
    decision: str
    campaign: str
    advertiser: str | None
    ad: str | None
    product: str | None
    slot: int
    day: int  # an ordinal: the local date on which its decision is billed


class Bought(Struct, array_like=True, gc=False):
    product: str
    seller: str | None
    micros: int
    credited: Touch | None = None


class Order(Struct, array_like=True):
    id: str
    time: int
    items: list[Bought]
    arrived: int = 0
    sales: int = 0  # how many records have been made of it


class ShopperChange(NamedTuple):
    user: bytes
    before: bytes  # empty if there was no record
    after: bytes
    kept_ms: int


class Credited(NamedTuple):
    sale: Sale
    delay_ms: int  # from the click until the purchase was known


class _Record(Struct, array_like=True):
    touches: list[Touch] = []
    orders: list[Order] = []


_encode, _decode = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder(_Record).decode


class Shoppers:
    """A working copy of some users' records, by their hashes."""

    def __init__(self, stored: Mapping[bytes, bytes], lifetimes: Lifetimes) -> None:
        self._stored, self._lifetimes = stored, lifetimes
        self._records: dict[bytes, _Record] = {}
        self._latest: dict[bytes, int] = {}
        self.credited: list[Credited] = []

    def touch(self, user: bytes, touch: Touch, arrived: int, partition: int | None) -> bool:
        """Note it, and return whether it is a click that only repeats another."""
        record = self._record(user, min(touch.time, arrived))
        is_repeat = touch.contact == Contact.CLICK and any(
            (each.contact, each.campaign, each.ad) == (Contact.CLICK, touch.campaign, touch.ad)
            and abs(each.time - touch.time) < self._lifetimes.repeat_click_ms
            for each in record.touches
        )
        if is_repeat:
            touch = msgspec.structs.replace(touch, contact=Contact.REPEATED_CLICK)
        record.touches.append(touch)
        for order in record.orders:
            self._credit(user, order, [touch], partition)
        return is_repeat

    def buy(self, user: bytes, order: Order, partition: int | None) -> None:
        record = self._record(user, min(order.time, order.arrived))
        if all(each.id != order.id for each in record.orders):
            items = [Bought(each.product, each.seller, micros=each.micros) for each in order.items]
            record.orders.append(own := Order(order.id, order.time, items, order.arrived))
            self._credit(user, own, record.touches, partition)

    def changes(self) -> Iterator[ShopperChange]:
        lifetimes = self._lifetimes
        for user, record in self._records.items():
            if _FORMAT + _encode(record) == self._stored[user]:
                continue
            # A purchase may be reported as late as a notice may.
            kept_ms = lifetimes.notice_ms + max(lifetimes.click_credit_ms, lifetimes.view_credit_ms)
            _forget(record, self._latest[user] - kept_ms, self._latest[user] - lifetimes.notice_ms)
            after = _FORMAT + _encode(record)
            kept_ms = kept_ms if record.touches else lifetimes.notice_ms
            yield ShopperChange(user=user, before=self._stored[user], after=after, kept_ms=kept_ms)

    def _record(self, user: bytes, time: int) -> _Record:
        self._latest[user] = max(self._latest.get(user, time), time)
        if user not in self._records:
            if (stored := self._stored[user]) and not stored.startswith(_FORMAT):
                raise AdallocError(f"a shopper has format {stored[0]}, which needs a newer adalloc")
            self._records[user] = _decode(stored[1:]) if stored else _Record()
        return self._records[user]

    def _credit(
        self, user: bytes, order: Order, touches: list[Touch], partition: int | None
    ) -> None:
        before = _credits(order)
        for item in order.items:
            wanted = [each for each in touches if self._may_take(each, item, order.time)]
            if item.credited:
                wanted.append(item.credited)
            item.credited = max(wanted, key=lambda each: _rank(each, item), default=None)
        after = _credits(order)
        name = blake2b(user + order.id.encode(), digest_size=12).hexdigest()
        for sign, these, those in ((-1, before, after), (1, after, before)):
            for (touch, is_halo), (micros, orders) in these.items():
                if those.get((touch, is_halo)) == (micros, orders):
                    continue
                order.sales += 1
                sale = Sale(
                    id=f"{name}:{order.sales}",
                    type="sale",
                    purchase=order.id,
                    decision=touch.decision,
                    campaign=touch.campaign,
                    day=str(date.fromordinal(touch.day)),
                    ts=touch.time,
                    slot=max(touch.slot, 1),
                    sales_micros=sign * micros,
                    orders=sign * orders,
                    billed_micros=0,
                    advertiser=touch.advertiser,
                    ad=touch.ad,
                    product=touch.product,
                    halo=is_halo,
                    partition=partition,
                )
                self.credited.append(Credited(sale, max(order.time, order.arrived) - touch.time))

    def _may_take(self, touch: Touch, item: Bought, time: int) -> bool:
        """Times are compared in whole seconds, which is all that many shops report."""
        is_view = touch.contact == Contact.VIEW
        window = self._lifetimes.view_credit_ms if is_view else self._lifetimes.click_credit_ms
        if not 0 <= time // 1000 - touch.time // 1000 <= window // 1000:
            return False
        if item.seller is not None and item.seller != (touch.advertiser or touch.campaign):
            return False
        return touch.product == item.product or not (is_view or item.seller is None)


def _rank(touch: Touch, item: Bought) -> tuple[bool, bool, int, str]:
    return touch.product == item.product, touch.contact != Contact.VIEW, touch.time, touch.decision


def _credits(order: Order) -> dict[tuple[Touch, bool], tuple[int, int]]:
    """By touch and whether they are of other products: the micros, and 1 for a campaign's first."""
    credits: dict[tuple[Touch, bool], tuple[int, int]] = {}
    counted = set()
    for item in order.items:
        if touch := item.credited:
            is_halo = touch.product != item.product
            is_first = (touch.campaign, is_halo) not in counted
            counted.add((touch.campaign, is_halo))
            micros, orders = credits.get((touch, is_halo), (0, 0))
            credits[touch, is_halo] = micros + item.micros, orders + is_first
    return credits


def _forget(record: _Record, touched_before: int, arrived_before: int) -> None:
    """An order stays for as long as any touch could be credited with it, or its repeat would be."""
    touches = sorted((t for t in record.touches if t.time >= touched_before), key=lambda t: t.time)
    touches, orders, room = touches[-_MOST_TOUCHES:], [], _MOST_ITEMS
    for order in sorted(record.orders, key=lambda each: -each.time):
        if (room := room - len(order.items)) < 0:
            touches = [each for each in touches if each.time // 1000 > order.time // 1000]
            break
        if order.arrived >= arrived_before or (touches and touches[0].time < order.time + 1000):
            orders.append(order)
    record.touches, record.orders = touches, orders
