"""Bill notices: each at most once, in any order, and nothing past a limit."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from functools import cache
from typing import NamedTuple, get_args

import numpy as np

from adalloc.billing.holds import FORGOTTEN, PAGE, Hold, HoldChanges, State, bits_of
from adalloc.model.arrays import Ints
from adalloc.model.catalog import Catalog, advertiser_account, campaign_account
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS, Billing
from adalloc.model.ledger import (
    BILLING,
    SILENCE,
    TOTAL,
    Ledger,
    billing_beside,
    billing_table,
    day_table,
    limits_of,
)
from adalloc.model.notice import Charge, NoticeType

TOO_OLD = "the token is too old: see ADALLOC_NOTICE_HOURS"

_RELEASED, _SHOWN, _CLICKED = int(State.RELEASED), int(State.SHOWN), int(State.CLICKED)
_CLICKS, _RELEASED_MONEY = int(Billing.CLICKS), int(Billing.RELEASED_MONEY)
_RELEASED_WINS = int(Billing.RELEASED_WINS)
_BITS = {kind: (bits_of(kind, False), bits_of(kind, True)) for kind in get_args(NoticeType)}


class Claim(NamedTuple):
    """A notice whose token has been verified."""

    type: NoticeType
    hold: Hold
    price: int  # the hold's, unless an exchange cleared it for less
    # Where the notice is in its topic.
    partition: int | None = 0
    offset: int = 0
    epoch: int = 0
    source: str | None = None  # in place of `partition`, if it came over HTTP


class Bill(NamedTuple):
    records: list[Charge]  # one for each claim that counts
    too_old: list[Claim]
    charges: Ledger
    changes: HoldChanges


def tables_for(claims: Sequence[Claim]) -> set[str]:
    """The ledger's tables that billing them reads."""
    ordinals = {each.hold.day for each in claims} | {each.hold.advertiser_day for each in claims}
    days = [date.fromordinal(each) for each in ordinals if each]
    return {TOTAL, BILLING, SILENCE, *map(day_table, days), *map(billing_table, days)}


def pages_for(claims: Sequence[Claim]) -> list[str]:
    places = {(each.hold.source, each.hold.number // PAGE) for each in claims}
    return [f"{source}:{page}" for source, page in places]


def bill(
    claims: Sequence[Claim], pages: Mapping[str, bytes | None], catalog: Catalog, ledger: Ledger
) -> Bill:
    """In their order. It changes neither the pages nor the ledger."""
    rooms = _Rooms(catalog, ledger)
    payers: dict[tuple[object, ...], _Payer] = {}
    records, too_old, changes = [], [], HoldChanges()
    for claim in claims:
        kind, hold, price, partition, offset, epoch, source = claim
        name, at = f"{hold.source}:{hold.number // PAGE}", hold.number % PAGE
        if not (page := pages[name]) or page[at] == FORGOTTEN:
            too_old.append(claim)
            continue
        marks = changes.page(name)
        new = _BITS[kind][hold.per_click] & ~(page[at] | marks[at])
        if not new:
            continue
        marks[at] |= new

        key = hold.campaign, hold.day, hold.advertiser, hold.advertiser_day
        payer = payers.get(key) or payers.setdefault(key, _Payer(hold, rooms))
        shown, clicked = int(new & _SHOWN > 0), int(new & _CLICKED > 0)
        owed = price * (clicked if hold.per_click else shown)
        money, impressions, clicks = payer.take(owed, shown, clicked, hold.per_click)
        payer.note(owed - money, shown - impressions, clicked - clicks, hold, new & _RELEASED)
        billing = "click" if hold.per_click else "impression"
        billed = hold.campaign, payer.day, money, impressions, clicks, billing
        place = hold.time, f"{hold.source}:{hold.number}", partition, offset, epoch
        unbilled = owed - money, shown - impressions, clicked - clicks
        shared = hold.advertiser, payer.advertiser_day
        records.append(Charge(hold.decision, kind, *billed, *place, *shared, *unbilled, source))

    changes.marks = {name: marks for name, marks in changes.marks.items() if any(marks)}
    return Bill(records, too_old, _charges(payers.values(), catalog, ledger), changes)


class _Rooms:
    """The money, impressions and clicks that are left in each row of a table, once asked for."""

    def __init__(self, catalog: Catalog, ledger: Ledger) -> None:
        self.catalog = catalog

        @cache
        def table(name: str) -> Ints:
            rows, beside = catalog.ledger_rows, billing_beside(name)
            left = limits_of(name, catalog) - ledger.table(name, rows)[:rows]
            clicks = (limits_of(beside, catalog) - ledger.table(beside, rows)[:rows])[
                :, Billing.CLICKS
            ]
            return np.maximum(np.column_stack([left, clicks]), 0)

        self.of: Callable[[str, int], list[int]] = cache(
            lambda name, row: table(name)[row].tolist()
        )


class _Payer:
    """A campaign on one date, with its advertiser on the advertiser's."""

    def __init__(self, hold: Hold, rooms: _Rooms) -> None:
        self.day, self.advertiser_day = str(date.fromordinal(hold.day)), None
        accounts = [(campaign_account(hold.campaign), hold.day)]
        if hold.advertiser:
            self.advertiser_day = str(date.fromordinal(hold.advertiser_day))
            accounts.append((advertiser_account(hold.advertiser), hold.advertiser_day))
        self.cells = [
            (table, rooms.catalog.rows[account])
            for account, day in accounts
            for table in (TOTAL, day_table(date.fromordinal(day)))
        ]
        self._rooms = [rooms.of(*cell) for cell in self.cells]
        self.billed, self.billing = [0] * UNITS, [0] * len(Billing)

    def take(self, owed: int, shown: int, clicked: int, per_click: bool) -> tuple[int, int, int]:
        """As much as every limit has room for. What is not counted is not paid for, and so too
        the other way round."""
        money, impressions, clicks = owed, shown, clicked
        for room in self._rooms:
            if room[0] < money or room[1] < impressions or room[2] < clicks:
                money, impressions, clicks = map(min, room, (money, impressions, clicks))
        if owed and not (money and (clicks if per_click else impressions)):
            money, impressions, clicks = (0, impressions, 0) if per_click else (0, 0, clicks)
        for room in self._rooms:
            room[0] -= money
            room[1] -= impressions
            room[2] -= clicks
        self.billed[MONEY] += money
        self.billed[IMPRESSIONS] += impressions
        self.billing[_CLICKS] += clicks
        return money, impressions, clicks

    def note(self, money: int, impressions: int, clicks: int, hold: Hold, releases: int) -> None:
        """What went unbilled, and the hold if this notice releases it."""
        if money or impressions or clicks:
            self.billing[Billing.UNBILLED_MONEY] += money
            self.billing[Billing.UNBILLED_IMPRESSIONS] += impressions
            self.billing[Billing.UNBILLED_CLICKS] += clicks
        if releases:
            self.billing[_RELEASED_MONEY] += hold.money
            self.billing[_RELEASED_WINS] += 1


def _charges(payers: Iterable[_Payer], catalog: Catalog, ledger: Ledger) -> Ledger:
    charges, rows = Ledger(), catalog.ledger_rows
    for payer in payers:
        for name, row in payer.cells:
            for table, amounts in ((name, payer.billed), (billing_beside(name), payer.billing)):
                if table not in charges.tables:
                    charges.tables[table] = charges.table(table, rows)
                charges.tables[table][row] += amounts
        _, own = payer.cells[0]
        silence = charges.tables.setdefault(SILENCE, charges.table(SILENCE, rows))
        silence[own, 0] = -ledger.table(SILENCE, rows)[own, 0]
    return charges
