"""What has been charged, as a worker or a replay holds it in memory.

The ledger is a set of named tables, each with a row for every account that there has ever been
and a column for each unit. One table holds the billed totals, and one each local date. Campaigns
that hold before they bill have `billing` tables beside those, with the columns of `Billing`.
"""

from collections.abc import Mapping
from datetime import date

import numpy as np

from adalloc.model.arrays import Ints
from adalloc.model.catalog import Catalog
from adalloc.model.counters import DAILY_COUNTERS, TOTAL_COUNTERS, UNITS, Billing
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import day_end

TOTAL = "total"
BILLING = "billing"
SILENCE = "notes-silence"  # in its first column: holds that have expired since the last notice


def day_table(day: date) -> str:
    return f"day:{day}"


def billing_table(day: date) -> str:
    return f"billing:{day}"


def is_dated(table: str) -> bool:
    return ":" in table


def columns_of(table: str) -> int:
    return len(Billing) if table.startswith(BILLING) else UNITS


def notes_table(day: date, page: int) -> str:
    """More counters for each account and day, for an allocator that must remember something."""
    return f"notes{page}:{day}"


def is_notes(table: str) -> bool:
    return table.startswith("notes")


def date_of(table: str) -> date:
    """The local date of a dated table."""
    return date.fromisoformat(table.partition(":")[2])


def last_instant(day: date) -> int:
    """A date ends last in the zone twelve hours behind UTC."""
    return day_end(day, "Etc/GMT+12")


def limits_of(table: str, catalog: Catalog) -> Ints:
    """The limit of each cell of a table."""
    if table == TOTAL or table.startswith("day:"):
        return catalog.limit_by_row[:, TOTAL_COUNTERS if table == TOTAL else DAILY_COUNTERS]
    limits = np.full((catalog.ledger_rows, columns_of(table)), NO_LIMIT)
    if table.startswith(BILLING):
        limits[:, Billing.CLICKS] = catalog.click_limit_by_row[:, int(table == BILLING)]
    return limits


def billing_beside(table: str) -> str:
    """The `billing` table for the same period as a table of what is billed."""
    return billing_table(date_of(table)) if is_dated(table) else BILLING


def billing_tables_at(catalog: Catalog, time: int) -> set[str]:
    return {BILLING, SILENCE, *map(billing_table, catalog.dates(time))}


def tables_at(catalog: Catalog, time: int, note_pages: int = 0) -> set[str]:
    """The tables that an event at this time reads."""
    days = catalog.dates(time)
    notes = (notes_table(day, page) for day in days for page in range(note_pages))
    return {TOTAL, *map(day_table, days), *notes}


class Ledger:
    """Some of the ledger's tables by name, or changes to them. What is absent is zero.

    The whole, with its positions and outboxes, is behind `core.ledger.LedgerStore`.
    """

    def __init__(self, tables: Mapping[str, Ints] | None = None) -> None:
        self.tables = dict(tables or {})

    def table(self, name: str, rows: int) -> Ints:
        """The table, with at least this many rows. It must not be changed in place."""
        held = self.tables.get(name, np.zeros((0, columns_of(name)), np.int64))
        if len(held) < rows:
            return np.concatenate([held, np.zeros((rows - len(held), held.shape[1]), np.int64)])
        return held

    def add(self, charges: "Ledger") -> None:
        for name, amounts in charges.tables.items():
            table = self.table(name, len(amounts)).copy()
            table[: len(amounts)] += amounts
            self.tables[name] = table

    def add_at(self, name: str, rows: int, row: Ints, column: int, amounts: Ints | int) -> None:
        """Add to some cells of one column. A row may come more than once."""
        table = self.table(name, rows).copy()
        np.add.at(table[:, column], row, amounts)
        self.tables[name] = table

    def by_account(self, catalog: Catalog, names: list[str]) -> Ints:
        """Each account's row of the table that `names` gives for its zone."""
        tables = [self.table(name, catalog.ledger_rows) for name in names]
        if not tables:
            return np.zeros((0, UNITS), np.int64)
        rows = catalog.zone * catalog.ledger_rows + catalog.row
        return np.concatenate([table[: catalog.ledger_rows] for table in tables]).take(rows, 0)

    def used(self, catalog: Catalog, time: int) -> Ints:
        """The counters of each account, on its local date at this time."""
        daily = self.by_account(catalog, [day_table(day) for day in catalog.dates(time)])
        total = self.table(TOTAL, catalog.ledger_rows).take(catalog.row, 0)
        return np.concatenate([daily, total], axis=1)
