"""What has been charged, as a worker or a replay holds it in memory, and the postings that add to
it.

The ledger is a set of tables, each with a row for every account that there has ever been. A table
has a kind, which says what its columns are, and counts over one window: for ever, a local date, or
a span such as a week. A span has tables only while some limit is for it, and they are the sums of
its dates'.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from enum import Enum
from functools import lru_cache
from typing import Any, Self

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Ints, distinct, read_only
from adalloc.model.catalog import Catalog
from adalloc.model.counters import (
    CLICKS,
    COUNTER_ROWS,
    IMPRESSIONS,
    LIMITS,
    MONEY,
    UNITS,
    Billing,
    Heard,
    Limit,
    Results,
)
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import DAY_WINDOW, FOR_EVER, SPANS, dates_of, day_end


class TableKind(Enum):
    """The values are parts of stored names, which are released and so cannot change."""

    BILLED = ""  # money and impressions
    BILLING = "billing"  # the columns of `Billing`
    HEARD = "notes-heard"  # those of `Heard`
    RESULTS = "notes-results"  # those of `Results`
    EVIDENCE = "notes-evidence"  # see `engine.billing.evidence`
    NOTES = "notes"  # an allocator's own, in pages

    __hash__ = object.__hash__  # an enum's own is written in Python, and every batch looks these up


_COLUMNS = {
    TableKind.BILLING: len(Billing),
    TableKind.HEARD: len(Heard),
    TableKind.RESULTS: len(Results),
    TableKind.EVIDENCE: 20,
}

# By unit: the kind of table, and the column, that count what is billed of it.
COUNTED_IN = {
    MONEY: (TableKind.BILLED, MONEY),
    IMPRESSIONS: (TableKind.BILLED, IMPRESSIONS),
    CLICKS: (TableKind.BILLING, int(Billing.CLICKS)),
}


class LedgerTable(str):
    """One of the ledger's tables. As text, it is the name that it is stored under."""

    kind: TableKind
    window: str
    day: date  # a span is dated by its last day, and so kept for as long
    page: int
    columns: int
    is_dated: bool
    is_span: bool
    is_recountable: bool  # whether the published decisions and charges add up to it

    def __new__(cls, kind: TableKind, window: str, day: date = date.max, page: int = 0) -> Self:
        name = f"{kind.value}{page if kind is TableKind.NOTES else ''}"
        if window in SPANS:  # commit.lua knows this prefix too
            name, day = f"span-{window}{name and '-'}{name}", dates_of(window, day)[1]
        name = name or window
        table = super().__new__(cls, name if window == FOR_EVER else f"{name}:{day}")
        table.kind, table.window, table.day, table.page = kind, window, day, page
        table.columns = _COLUMNS.get(kind, UNITS)
        table.is_dated, table.is_span = window != FOR_EVER, window in SPANS
        table.is_recountable = kind in (TableKind.BILLED, TableKind.BILLING)
        return table

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.kind, self.window, self.day, self.page

    def beside(self, kind: TableKind) -> "LedgerTable":
        """The table of another kind for the same window."""
        return table_of(kind, self.window, self.day)

    @property
    def holds(self) -> "LedgerTable":
        """The table of the open holds that count against it. They are short, so for a span it is
        all of them."""
        return BILLING if self.is_span else self.beside(TableKind.BILLING)


@lru_cache(maxsize=4096)
def table_of(kind: TableKind, window: str, day: date = date.max, page: int = 0) -> LedgerTable:
    """The table of this kind for the window that holds this date."""
    return LedgerTable(kind, window, date.max if window == FOR_EVER else day, page)


def dated_table_named(name: str) -> LedgerTable | None:
    """Read a stored name. None is for a table that this release does not use."""
    stem, _, written = name.partition(":")
    day, page = date.fromisoformat(written), int(stem[len(stem.rstrip("0123456789")) :] or 0)
    known = (table_of(kind, w, day, page) for w in (DAY_WINDOW, *SPANS) for kind in TableKind)
    return next((each for each in known if each == name), None)


TOTAL = table_of(TableKind.BILLED, FOR_EVER)
BILLING = table_of(TableKind.BILLING, FOR_EVER)
HEARD = table_of(TableKind.HEARD, FOR_EVER)
RESULTS = table_of(TableKind.RESULTS, FOR_EVER)
EVIDENCE = table_of(TableKind.EVIDENCE, FOR_EVER)


def day_table(day: date) -> LedgerTable:
    return table_of(TableKind.BILLED, DAY_WINDOW, day)


def billing_table(day: date) -> LedgerTable:
    return table_of(TableKind.BILLING, DAY_WINDOW, day)


def heard_table(day: date) -> LedgerTable:
    return table_of(TableKind.HEARD, DAY_WINDOW, day)


def results_table(day: date) -> LedgerTable:
    return table_of(TableKind.RESULTS, DAY_WINDOW, day)


def notes_table(day: date, page: int) -> LedgerTable:
    """More counters for each account and day, for an allocator that must remember something."""
    return table_of(TableKind.NOTES, DAY_WINDOW, day, page)


def last_instant(day: date) -> int:
    """A date ends last in the zone twelve hours behind UTC."""
    return day_end(day, "Etc/GMT+12")


@lru_cache
def _limits_in(kind: TableKind, window: str) -> list[tuple[int, int]]:
    """The limits that such a table counts: each one's place in `LIMITS`, and its column."""
    counted = (
        (at, *COUNTED_IN[each.unit]) for at, each in enumerate(LIMITS) if each.window == window
    )
    return [(at, column) for at, its_kind, column in counted if its_kind is kind]


def limits_of(table: LedgerTable, catalog: Catalog, rows: Ints) -> Ints:
    """The limit of each cell in these rows of a table."""
    limits = np.full((len(rows), table.columns), NO_LIMIT)
    for at, column in _limits_in(table.kind, table.window):
        limits[:, column] = catalog.limit_by_row[rows, at]
    return limits


def spans_over(table: LedgerTable, spans: Iterable[str]) -> list[LedgerTable]:
    """The tables of these spans that a date's table is summed into."""
    if table.window != DAY_WINDOW:
        return []
    return [table_of(table.kind, each, table.day) for each in spans if _limits_in(table.kind, each)]


def billed_tables(catalog: Catalog, day: date) -> list[LedgerTable]:
    """Those that count the money and impressions that are billed on a date."""
    return [
        table_of(TableKind.BILLED, each, day) for each in (FOR_EVER, DAY_WINDOW, *catalog.spans)
    ]


def billing_tables(catalog: Catalog, day: date) -> list[LedgerTable]:
    """Those that count the holds and the clicks of a date."""
    return [BILLING, billing_table(day), *spans_over(billing_table(day), catalog.spans)]


def billing_tables_at(catalog: Catalog, time: int) -> set[LedgerTable]:
    """What `engine.billing.rates.learn` reads at this time, besides `tables_at`."""
    days = catalog.dates(time)
    heard = {HEARD, EVIDENCE, *map(heard_table, days)}
    return heard.union(*(billing_tables(catalog, day) for day in days))


def tables_at(catalog: Catalog, time: int, note_pages: int = 0) -> set[LedgerTable]:
    """The tables that an event at this time reads."""
    days = catalog.dates(time)
    notes = (notes_table(day, page) for day in days for page in range(note_pages))
    return {TOTAL, *notes}.union(*(billed_tables(catalog, day) for day in days))


class Postings:
    """Additions to the ledger. Its tables have only the ledger's rows that are in `rows`, in rising
    order, so that a commit costs by the accounts that it touches."""

    def __init__(
        self, rows: Ints | None = None, tables: Mapping[LedgerTable, Ints] | None = None
    ) -> None:
        self.rows = np.zeros(0, np.int64) if rows is None else rows
        self.tables = dict(tables or {})

    def table(self, name: LedgerTable) -> Ints:
        """Zeros, if nothing is posted to it."""
        if (held := self.tables.get(name)) is None:
            return np.zeros((len(self.rows), name.columns), np.int64)
        return held

    def add(self, name: LedgerTable, amounts: Ints) -> None:
        """`amounts` has a row for each of `rows`."""
        self.tables[name] = self.tables[name] + amounts if name in self.tables else amounts

    def add_at(
        self, name: LedgerTable, row: Ints, column: int | slice, amounts: Ints | int
    ) -> None:
        """Add to any rows of the ledger. A row may come more than once."""
        place, added = self._places(row), np.zeros((len(self.rows), name.columns), np.int64)
        np.add.at(added[:, column], place, amounts)
        self.add(name, added)

    def add_results(self, row: Ints, day: Ints, column: Results, amounts: Ints) -> None:
        """Add to the results in total, and on the dates with these ordinals."""
        if amounts.any():
            self.add_at(RESULTS, row, column, amounts)
            for each in distinct(day)[0]:
                name, among = results_table(date.fromordinal(each)), day == each
                self.add_at(name, row[among], column, amounts[among])

    def with_spans(self, spans: Sequence[str]) -> "Postings":
        """With the tables of these spans made anew, as the sums of its dates' tables."""
        sums = Postings(self.rows)
        for name, table in self.tables.items() if spans else ():
            for span in spans_over(name, spans):
                sums.add(span, table)
        return Postings(self.rows, self.tables | sums.tables)

    def counters(self, name: LedgerTable, catalog: Catalog) -> Ints:
        """Return a row for each counter that changes: its place in the table, the amount, and its
        limit. The last is at the end of its row even if its amount is 0, so that tables grow by
        rows."""
        amounts, limits = (
            np.ascontiguousarray(self.table(name)),
            limits_of(name, catalog, self.rows),
        )
        found = np.empty((amounts.size, 3), np.int64)
        return found[: _list_counters(self.rows, amounts, limits, found)]

    def only(self, is_kept: Callable[[LedgerTable], bool]) -> "Postings":
        return Postings(self.rows, {n: table for n, table in self.tables.items() if is_kept(n)})

    def _places(self, row: Ints) -> Ints:
        """Where these rows of the ledger are among `rows`, which first gains any that it lacks."""
        place = self.rows.searchsorted(row)
        if len(self.rows) and (self.rows.take(place, mode="clip") == row).all():
            return place
        rows = np.union1d(self.rows, row)
        for name, table in self.tables.items():
            self.tables[name] = np.zeros((len(rows), name.columns), np.int64)
            self.tables[name][rows.searchsorted(self.rows)] = table
        self.rows = rows
        return rows.searchsorted(row)


class Ledger:
    """Some of the ledger's tables. A table or a row that is absent is zero.

    The whole, with its positions and outboxes, is behind `engine.commit.LedgerStore`.
    """

    def __init__(self, tables: Mapping[LedgerTable, Ints] | None = None) -> None:
        self.tables = dict(tables or {})

    def table(self, name: LedgerTable, rows: int) -> Ints:
        """The table, with at least this many rows. It must not be changed in place."""
        if (held := self.tables.get(name)) is None:
            return np.zeros((rows, name.columns), np.int64)
        if len(held) < rows:
            return np.concatenate([held, np.zeros((rows - len(held), held.shape[1]), np.int64)])
        return held

    def rows_of(self, name: LedgerTable, rows: Ints) -> Ints:
        """A copy of these rows of a table."""
        found = np.zeros((len(rows), name.columns), np.int64)
        if name in self.tables:
            _copy_rows(read_only(self.tables[name]), rows, found)
        return found

    def add(self, postings: Postings, in_place: bool = False) -> None:
        """By default it replaces the tables that change, so that others may share the old ones."""
        for name, amounts in postings.tables.items() if len(postings.rows) else ():
            table = self.table(name, int(postings.rows[-1]) + 1)
            if table is self.tables.get(name) and not (in_place and table.flags.writeable):
                table = table.copy()
            table[postings.rows] += amounts
            self.tables[name] = table

    def as_postings(self, rows: int) -> Postings:
        """What would bring the first rows of an empty ledger to this."""
        return Postings(np.arange(rows), {n: self.table(n, rows)[:rows] for n in self.tables})

    def by_account(
        self, catalog: Catalog, names: Sequence[LedgerTable], only: Ints | None = None
    ) -> Ints:
        """Each account's row of the table that `names` gives for its zone."""
        if not names:
            return np.zeros((0, UNITS), np.int64)
        row = catalog.row if only is None else catalog.row[only]
        found = self.rows_of(names[0], row)
        for at, name in enumerate(names):
            if name != names[0]:
                is_there = (catalog.zone if only is None else catalog.zone[only]) == at
                found[is_there] = self.rows_of(name, row[is_there])
        return found

    def billed(self, catalog: Catalog, time: int, only: Ints | None = None) -> Ints:
        """What each account has been billed against each of `LIMITS`, in its windows at this
        time."""
        return by_limit(LIMITS, catalog, time, lambda names: self.by_account(catalog, names, only))

    def used(self, catalog: Catalog, time: int, only: Ints | None = None) -> Ints:
        """As `billed`, but by counter. It counts each impression as one win."""
        return by_limit(
            COUNTER_ROWS, catalog, time, lambda names: self.by_account(catalog, names, only)
        )


def by_limit(
    limits: Sequence[Limit], catalog: Catalog, time: int, read: Callable[[list[LedgerTable]], Ints]
) -> Ints:
    """Gather a column for each limit. That of a span which no campaign uses is 0.

    `read` is given a table for each zone, and returns the accounts' rows of those.
    """
    days, tables = catalog.dates(time) or (date.min,), dict[tuple[TableKind, str], Ints]()
    columns = {}
    for at, (_, unit, window) in enumerate(limits):
        if window not in SPANS or window in catalog.spans:
            kind, column = COUNTED_IN[unit]
            if (table := tables.get((kind, window))) is None:
                table = tables[kind, window] = read([table_of(kind, window, day) for day in days])
            columns[at] = table[:, column]
    found = np.zeros((len(columns[0]), len(limits)), np.int64)
    for at, amounts in columns.items():
        found[:, at] = amounts
    return found


@compiled_in_place
def _copy_rows(table: Ints, rows: Ints, found: Ints) -> None:
    for at in range(len(rows)):
        if rows[at] < len(table):
            for column in range(found.shape[1]):
                found[at, column] = table[rows[at], column]


@compiled_in_place
def _list_counters(rows: Ints, amounts: Ints, limits: Ints, found: Ints) -> int:
    """Return how many there are."""
    count, last, width = 0, -1, amounts.shape[1]
    for at in range(len(rows)):
        for column in range(width):
            last = at if amounts[at, column] else last
    for at in range(last + 1):
        for column in range(width):
            if amounts[at, column] or (at == last and column == width - 1):
                found[count, 0] = rows[at] * width + column
                found[count, 1], found[count, 2] = amounts[at, column], limits[at, column]
                count += 1
    return count
