"""What has been charged, as a worker or a replay holds it in memory.

The ledger is a set of named tables, each with a row for every account that there has ever been
and a column for each unit. One table holds the billed totals, and one each local date. Campaigns
that hold before they bill have `billing` tables beside those, with the columns of `Billing`. While
any limit is for a span, such as a week, each such span has a table too: the sum of its dates'.
"""

from collections.abc import Iterable, Mapping
from datetime import date

import numpy as np

from adalloc.compiled import compiled
from adalloc.model.arrays import Flags, Ints, distinct, read_only
from adalloc.model.catalog import Catalog
from adalloc.model.counters import (
    COUNTERS,
    DAILY_COUNTERS,
    LIMITS,
    TOTAL_COUNTERS,
    UNITS,
    Billing,
    Heard,
    Results,
)
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import day_end
from adalloc.model.windows import DAY_WINDOW, FOR_EVER, SPANS, dates_of

TOTAL = FOR_EVER
BILLING = "billing"
HEARD = "notes-heard"
RESULTS = "notes-results"
EVIDENCE = "notes-evidence"  # see `engine.billing.evidence`

_SPAN = "span-"  # commit.lua knows it too
_COLUMNS = {BILLING: len(Billing), HEARD: len(Heard), RESULTS: len(Results), EVIDENCE: 20}


def day_table(day: date) -> str:
    return f"day:{day}"


def span_table(span: str, day: date) -> str:
    """For the span that this date is in. It is dated by its last day, and so kept for as long."""
    return f"{_SPAN}{span}:{dates_of(span, day)[1]}"


def billed_tables(catalog: Catalog, day: date) -> list[str]:
    """Those that count what is billed on a date."""
    return [TOTAL, day_table(day), *(span_table(span, day) for span in catalog.spans)]


def window_of(table: str) -> str | None:
    """None unless it is a table of what is billed."""
    window = table.partition(":")[0].removeprefix(_SPAN)
    return window if window in (DAY_WINDOW, FOR_EVER, *SPANS) else None


def is_span(table: str) -> bool:
    return table.startswith(_SPAN)


def billing_table(day: date) -> str:
    return f"billing:{day}"


def heard_table(day: date) -> str:
    return f"{HEARD}:{day}"


def results_table(day: date) -> str:
    return f"{RESULTS}:{day}"


def is_dated(table: str) -> bool:
    return ":" in table


def columns_of(table: str) -> int:
    return _COLUMNS.get(table.partition(":")[0], UNITS)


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
    window = window_of(table)
    if window in (DAY_WINDOW, FOR_EVER):
        return catalog.limit_by_row[:, TOTAL_COUNTERS if table == TOTAL else DAILY_COUNTERS]
    limits = np.full((catalog.ledger_rows, columns_of(table)), NO_LIMIT)
    for counter, each in enumerate(LIMITS):
        if each.window == window:
            limits[:, each.unit] = catalog.limit_by_row[:, counter]
    if table.startswith(BILLING):
        limits[:, Billing.CLICKS] = catalog.click_limit_by_row[:, int(table == BILLING)]
    return limits


def billing_beside(table: str) -> str:
    """The `billing` table for a table of what is billed. Holds are short, so all that are open
    count against a span."""
    return billing_table(date_of(table)) if window_of(table) == DAY_WINDOW else BILLING


def heard_beside(table: str) -> str:
    return heard_table(date_of(table)) if is_dated(table) else HEARD


def billing_tables_at(catalog: Catalog, time: int) -> set[str]:
    """What `engine.billing.rates.learn` reads at this time, besides `tables_at`."""
    days = catalog.dates(time)
    return {BILLING, HEARD, EVIDENCE, *map(billing_table, days), *map(heard_table, days)}


def tables_at(catalog: Catalog, time: int, note_pages: int = 0) -> set[str]:
    """The tables that an event at this time reads."""
    days = catalog.dates(time)
    notes = (notes_table(day, page) for day in days for page in range(note_pages))
    return {TOTAL, *notes}.union(*(billed_tables(catalog, day) for day in days))


class Ledger:
    """Some of the ledger's tables by name, or changes to them. What is absent is zero.

    The whole, with its positions and outboxes, is behind `engine.commit.LedgerStore`.
    """

    def __init__(self, tables: Mapping[str, Ints] | None = None) -> None:
        self.tables = dict(tables or {})

    def table(self, name: str, rows: int) -> Ints:
        """The table, with at least this many rows. It must not be changed in place."""
        if (held := self.tables.get(name)) is None:
            return np.zeros((rows, columns_of(name)), np.int64)
        if len(held) < rows:
            return np.concatenate([held, np.zeros((rows - len(held), held.shape[1]), np.int64)])
        return held

    def add(self, charges: "Ledger") -> None:
        for name, amounts in charges.tables.items():
            if name in self.tables:
                held = self.table(name, len(amounts))
                self.tables[name] = held + charges.table(name, len(held))
            else:
                self.tables[name] = amounts

    def with_spans(self, spans: Iterable[str]) -> "Ledger":
        """With the tables of these spans made anew, as the sums of its dates' tables."""
        sums = Ledger()
        for span in spans:
            for name, table in self.tables.items():
                if window_of(name) == DAY_WINDOW:
                    sums.add(Ledger({span_table(span, date_of(name)): table}))
        return Ledger(self.tables | sums.tables)

    def add_at(self, name: str, rows: int, row: Ints, column: int, amounts: Ints | int) -> None:
        """Add to some cells of one column. A row may come more than once."""
        table = self.table(name, rows)
        table = table.copy() if name in self.tables else table
        np.add.at(table[:, column], row, amounts)
        self.tables[name] = table

    def add_wins(self, name: str, rows: int, row: Ints, column: int, money: Ints) -> None:
        """Add each amount to this column of its row, and 1 to the next."""
        self.add_at(name, rows, row, column, money)
        np.add.at(self.tables[name][:, column + 1], row, 1)

    def add_results(self, rows: int, row: Ints, day: Ints, column: Results, amounts: Ints) -> None:
        """In total, and on the dates with these ordinals."""
        if amounts.any():
            self.add_at(RESULTS, rows, row, column, amounts)
            for each in distinct(day)[0]:
                name, among = results_table(date.fromordinal(each)), day == each
                self.add_at(name, rows, row[among], column, amounts[among])

    def by_account(self, catalog: Catalog, names: list[str], only: Ints | None = None) -> Ints:
        """Each account's row of the table that `names` gives for its zone."""
        tables = [self.table(name, catalog.ledger_rows) for name in names]
        if not tables:
            return np.zeros((0, UNITS), np.int64)
        row, zone = (each if only is None else each[only] for each in (catalog.row, catalog.zone))
        found = tables[0].take(row, 0)
        for at, table in enumerate(tables):
            if names[at] != names[0]:
                found[zone == at] = table.take(row[zone == at], 0)
        return found

    def used(self, catalog: Catalog, time: int) -> Ints:
        """The counters of each account, on its local date at this time.

        Those of a span that no limit has are 0.
        """
        used, rows = np.zeros((len(catalog.row), COUNTERS), np.int64), catalog.ledger_rows
        total, days = read_only(self.table(TOTAL, rows)), catalog.dates(time)
        for day in set(days):
            is_there = np.array([each == day for each in days])
            daily = read_only(self.table(day_table(day), rows))
            _gather(used, daily, total, catalog.row, catalog.zone, is_there)
        for counter, (_, unit, window) in enumerate(LIMITS):
            if window in catalog.spans:
                tables = [span_table(window, day) for day in days]
                used[:, counter] = self.by_account(catalog, tables)[:, unit]
        return used


@compiled
def _gather(used: Ints, daily: Ints, total: Ints, row: Ints, zone: Ints, is_there: Flags) -> None:
    """Fill in the accounts of the zones that are on the date of `daily`."""
    for account in range(len(row)):
        if is_there[zone[account]]:
            for unit in range(UNITS):
                used[account, unit] = daily[row[account], unit]
                used[account, UNITS + unit] = total[row[account], unit]
