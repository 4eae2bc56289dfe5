"""Who pays for some holds, and what room their limits have.

A payer is a campaign on one date, with its advertiser on the advertiser's. Amounts have a row for
each hold, with its money, impressions and clicks.
"""

from collections.abc import Sequence
from datetime import date
from operator import attrgetter

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.engine.billing.holds import Hold
from adalloc.model.arrays import Ints, numbered
from adalloc.model.catalog import NONE, Catalog, advertiser_account, campaign_account
from adalloc.model.counters import RELEASED, UNITS, Billing
from adalloc.model.ledger import (
    TOTAL,
    Ledger,
    billed_tables,
    billing_beside,
    heard_beside,
    is_span,
    limits_of,
)

_UNBILLED = [Billing.UNBILLED_MONEY, Billing.UNBILLED_IMPRESSIONS, Billing.UNBILLED_CLICKS]
_payer_of = attrgetter("campaign", "day", "advertiser", "advertiser_day")


class Payers:
    def __init__(self, holds: Sequence[Hold], catalog: Catalog) -> None:
        self._catalog, rows = catalog, catalog.rows
        payers, self._payer = numbered(list(map(_payer_of, holds)))
        dates = {each: date.fromordinal(each) for p in payers for each in p[1::2] if each}
        places = {TOTAL: 0}
        tables = {
            ordinal: [places.setdefault(name, len(places)) for name in billed_tables(catalog, day)]
            for ordinal, day in dates.items()
        }
        self._tables, windows = list(places), len(billed_tables(catalog, date.min))
        # By payer: the tables and rows that it draws on, and then its advertiser's or NONE.
        self._table, self._row = np.full((2, len(payers), 2 * windows), NONE)
        for at, (campaign, day, advertiser, advertiser_day) in enumerate(payers):
            self._table[at, :windows] = tables[day]
            self._row[at, :windows] = rows[campaign_account(campaign)]
            if advertiser:
                self._table[at, windows:] = tables[advertiser_day]
                self._row[at, windows:] = rows[advertiser_account(advertiser)]
        texts = [(str(dates[p[1]]), str(dates[p[3]]) if p[2] else None) for p in payers]
        # By hold.
        self.days, self.advertiser_days = (
            np.array(texts, object).reshape(-1, 2)[self._payer].T.tolist()
        )

    def take(self, owed: Ints, per_click: Ints, ledger: Ledger) -> Ints:
        """In their order, as much as every limit has room for."""
        rooms = np.stack([self._room(name, ledger) for name in self._tables])
        billed = owed.copy()
        _take(self._payer, self._table, self._row, per_click, rooms, billed)
        return billed

    def charges(self, billed: Ints, unbilled: Ints, released: Ints, heard: Ints) -> Ledger:
        """What to add to the ledger. `released` has no clicks, and `heard` is as in `Heard`."""
        billing = np.zeros((len(billed), len(Billing)), np.int64)
        billing[:, Billing.CLICKS], billing[:, _UNBILLED] = billed[:, UNITS], unbilled
        billing[:, RELEASED] = released
        by_hold = np.column_stack([billed[:, :UNITS], billing, heard])
        by_payer = np.zeros((len(self._row), by_hold.shape[1]), np.int64)
        for column in np.flatnonzero(by_hold.any(axis=0)).tolist():
            np.add.at(by_payer[:, column], self._payer, by_hold[:, column])

        charges, rows = Ledger(), self._catalog.ledger_rows
        for at, name in enumerate(self._tables):
            if is_span(name):  # the commit adds those up
                continue
            payer, cell = np.nonzero(self._table == at)
            sums = np.zeros((rows, by_hold.shape[1]), np.int64)
            np.add.at(sums, self._row[payer, cell], by_payer[payer])
            names = name, billing_beside(name), heard_beside(name)
            parts = np.split(sums, [UNITS, UNITS + len(Billing)], axis=1)
            charges.tables |= zip(names, parts, strict=True)
        return charges

    def _room(self, name: str, ledger: Ledger) -> Ints:
        """By row of a table."""
        rows = self._catalog.ledger_rows
        left, billing = (
            limits_of(each, self._catalog) - ledger.table(each, rows)[:rows]
            for each in (name, billing_beside(name))
        )
        return np.maximum(np.column_stack([left, billing[:, Billing.CLICKS]]), 0)


@compiled_in_place
def _take(payer: Ints, table: Ints, row: Ints, per_click: Ints, rooms: Ints, amounts: Ints) -> None:
    """Cut `amounts` to fit. If either the money or the count has no room, bill neither."""
    for at in range(len(payer)):
        is_owed, cells = amounts[at, 0] > 0, table.shape[1]
        if table[payer[at], cells - 1] == NONE:
            cells //= 2
        for cell in range(cells):
            for unit in range(3):
                room = rooms[table[payer[at], cell], row[payer[at], cell], unit]
                amounts[at, unit] = min(amounts[at, unit], room)
        paid_for = 1 + per_click[at]
        if is_owed and not (amounts[at, 0] and amounts[at, paid_for]):
            amounts[at, 0] = amounts[at, paid_for] = 0
        for cell in range(cells):
            for unit in range(3):
                rooms[table[payer[at], cell], row[payer[at], cell], unit] -= amounts[at, unit]
