"""Who pays for some holds, and what room their limits have.

A payer is a campaign on one date, with its advertiser on the advertiser's. Amounts have a row for
each hold, and a column for each `Unit`.
"""

from collections.abc import Sequence
from datetime import date
from operator import attrgetter

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.engine.billing.holds import Hold
from adalloc.model.accounts import advertiser_account, campaign_account
from adalloc.model.arrays import Ints, numbered
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import CLICKS, IMPRESSIONS, MONEY, RELEASED, Billing
from adalloc.model.ledger import (
    COUNTED_IN,
    TOTAL,
    Ledger,
    LedgerTable,
    Postings,
    TableKind,
    billed_tables,
    limits_of,
)

_UNBILLED = [Billing.UNBILLED_MONEY, Billing.UNBILLED_IMPRESSIONS, Billing.UNBILLED_CLICKS]
_KINDS = TableKind.BILLED, TableKind.BILLING, TableKind.HEARD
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
        self._rows = np.unique(self._row[self._row != NONE])
        self._row = self._rows.searchsorted(self._row)  # from here on, a place among those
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

    def charges(self, billed: Ints, unbilled: Ints, released: Ints, heard: Ints) -> Postings:
        """What to add to the ledger. `released` has money and wins, and `heard` is as in
        `Heard`."""
        by_hold = {
            kind: np.zeros((len(billed), TOTAL.beside(kind).columns), np.int64) for kind in _KINDS
        }
        for unit, (kind, column) in COUNTED_IN.items():
            by_hold[kind][:, column] = billed[:, unit]
        by_hold[TableKind.BILLING][:, _UNBILLED] = unbilled
        by_hold[TableKind.BILLING][:, RELEASED] = released
        by_hold[TableKind.HEARD][:] = heard

        postings = Postings(self._rows)
        for kind, amounts in by_hold.items():
            sums = np.zeros((len(self._tables), len(self._rows), amounts.shape[1]), np.int64)
            _sum(self._payer, self._table, self._row, amounts, sums)
            for name, table in zip(self._tables, sums, strict=True):
                if not name.is_span:  # the commit adds those up
                    postings.add(name.beside(kind), table)
        return postings

    def _room(self, name: LedgerTable, ledger: Ledger) -> Ints:
        """By row and unit: what is left under the limits of this table's window."""
        tables = {kind: name.beside(kind) for kind, _ in COUNTED_IN.values()}
        left = {
            kind: limits_of(each, self._catalog, self._rows) - ledger.rows_of(each, self._rows)
            for kind, each in tables.items()
        }
        return np.maximum(np.column_stack([left[k][:, at] for k, at in COUNTED_IN.values()]), 0)


@compiled_in_place
def _sum(payer: Ints, table: Ints, row: Ints, amounts: Ints, sums: Ints) -> None:
    for at in range(len(payer)):
        for cell in range(table.shape[1]):
            if table[payer[at], cell] != NONE:
                for column in range(amounts.shape[1]):
                    sums[table[payer[at], cell], row[payer[at], cell], column] += amounts[
                        at, column
                    ]


@compiled_in_place
def _take(payer: Ints, table: Ints, row: Ints, per_click: Ints, rooms: Ints, amounts: Ints) -> None:
    """Cut `amounts` to fit. If either the money or the count has no room, bill neither."""
    for at in range(len(payer)):
        is_owed, cells = amounts[at, MONEY] > 0, table.shape[1]
        if table[payer[at], cells - 1] == NONE:
            cells //= 2
        for cell in range(cells):
            for unit in range(amounts.shape[1]):
                room = rooms[table[payer[at], cell], row[payer[at], cell], unit]
                amounts[at, unit] = min(amounts[at, unit], room)
        paid_for = CLICKS if per_click[at] else IMPRESSIONS
        if is_owed and not (amounts[at, MONEY] and amounts[at, paid_for]):
            amounts[at, MONEY] = amounts[at, paid_for] = 0
        for cell in range(cells):
            for unit in range(amounts.shape[1]):
                rooms[table[payer[at], cell], row[payer[at], cell], unit] -= amounts[at, unit]
