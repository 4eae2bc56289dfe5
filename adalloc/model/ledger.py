"""What has been charged, as a worker or a replay holds it in memory.

The ledger is a set of named sheets, each with a row for every account that there has ever been
and two columns: money and impressions. One sheet holds the totals, and one each local date.
"""

from collections.abc import Mapping
from datetime import date

import numpy as np

from adalloc.model.arrays import Ints
from adalloc.model.catalog import Catalog
from adalloc.model.periods import local_date

TOTAL = "total"


def day_sheet(day: date) -> str:
    return f"day:{day}"


def notes_sheet(day: date, page: int) -> str:
    """Two more counters an account and day, for an allocator that must remember something."""
    return f"notes{page}:{day}"


def is_notes(sheet: str) -> bool:
    return sheet.startswith("notes")


def date_of(sheet: str) -> date:
    """The local date of any sheet but the total."""
    return date.fromisoformat(sheet.partition(":")[2])


def sheets_at(catalog: Catalog, time: int, note_pages: int = 0) -> set[str]:
    """The sheets that an event at this time reads."""
    days = catalog.dates(time)
    notes = (notes_sheet(day, page) for day in days for page in range(note_pages))
    return {TOTAL, *map(day_sheet, days), *notes}


class Ledger:
    """Sheets by name. A sheet or row that is absent is zero."""

    def __init__(self, sheets: Mapping[str, Ints] | None = None) -> None:
        self.sheets = dict(sheets or {})

    def sheet(self, name: str, rows: int) -> Ints:
        """The sheet, with at least this many rows. It must not be changed in place."""
        held = self.sheets.get(name, np.zeros((0, 2), np.int64))
        if len(held) < rows:
            return np.concatenate([held, np.zeros((rows - len(held), 2), np.int64)])
        return held

    def add(self, charges: "Ledger") -> None:
        for name, amounts in charges.sheets.items():
            sheet = self.sheet(name, len(amounts)).copy()
            sheet[: len(amounts)] += amounts
            self.sheets[name] = sheet

    def forget_before(self, time: int) -> None:
        """Drop the sheets of dates before that of this time in UTC."""
        first = local_date(max(time, 0), "UTC")
        self.sheets = {
            name: sheet
            for name, sheet in self.sheets.items()
            if name == TOTAL or date_of(name) >= first
        }

    def by_account(self, catalog: Catalog, names: list[str]) -> Ints:
        """Each account's row of the sheet that `names` gives for its zone."""
        sheets = [self.sheet(name, catalog.ledger_rows) for name in names]
        if not sheets:
            return np.zeros((0, 2), np.int64)
        rows = catalog.zone * catalog.ledger_rows + catalog.row
        return np.concatenate([sheet[: catalog.ledger_rows] for sheet in sheets]).take(rows, 0)

    def used(self, catalog: Catalog, time: int) -> Ints:
        """The four counters of each account, on its local date at this time."""
        daily = self.by_account(catalog, [day_sheet(day) for day in catalog.dates(time)])
        total = self.sheet(TOTAL, catalog.ledger_rows).take(catalog.row, 0)
        return np.concatenate([daily, total], axis=1)
