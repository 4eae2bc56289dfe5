"""Campaigns in rows and columns: find the header, then take one campaign from each row."""

import csv
import io
import logging
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TypeVar

from adalloc.errors import InputError
from adalloc.files.cells import DELIMITERS, Bare, cell_text, is_guarded
from adalloc.files.columns import field_named
from adalloc.files.entries import Draft, Entry
from adalloc.text import quoted

log = logging.getLogger(__name__)

Row = Sequence[object]  # a blank cell is ""
Cell = TypeVar("Cell")

_HEADER_WITHIN = 100
_LONE_CELL = "%s, row %d holds only %s, which is read as a campaign with no limits"
_NOT_TEXT = "is not text: use CSV, .xlsx, TOML or JSON"
_DECIMAL_MARKS = {",": ".", ";": ","}
_SUMMED = ("budget", "impressions", "cpm", "cap", "priority")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum|summe|gesamt", re.IGNORECASE)


def draft_of_csv(text: str, file: str) -> Draft:
    def fields_found(delimiter: str) -> int:
        return find_header(list(islice(_rows(text, delimiter), _HEADER_WITHIN)))[1]

    delimiter = max(DELIMITERS, key=fields_found)
    rows: list[Row] = []
    try:
        rows.extend(_rows(text, delimiter, strict=True))
    except csv.Error as error:
        if "\0" in text:
            raise InputError(f"{file} {_NOT_TEXT}") from None
        raise InputError(
            f"{file}, row {len(rows) + 1}: a quotation mark is unclosed or misplaced ({error})"
        ) from None
    for number, row in enumerate(rows, 1) if "\0" in text else ():
        if any(isinstance(cell, Bare) and "\0" in cell for cell in row):
            raise InputError(f"{file}, row {number} {_NOT_TEXT}")
    return draft_of_rows(rows, Draft(file, _DECIMAL_MARKS.get(delimiter)))


def find_header(rows: Sequence[Row]) -> tuple[int, int]:
    """The index of the row that names the most fields, and how many it names."""
    counts = [len(_fields_in(row)) for row in rows[:_HEADER_WITHIN]] or [0]
    return counts.index(max(counts)), max(counts)


def draft_of_rows(rows: Sequence[Row], draft: Draft) -> Draft:
    at, found = find_header(rows)
    if not found:
        raise InputError(f"{draft.file} has no header row: name the columns, as in id,daily_budget")
    headers = _trimmed([str(cell) for cell in rows[at]])
    header = Entry(at + 1, f"row {at + 1}", {}, {})
    labels = [_label(index, name) for index, name in enumerate(headers)]
    fields = draft.match_headers(header, zip(headers, labels, strict=True))
    if "id" not in fields:
        draft.reject(header, None, "the header has no id column")
        draft.finish()
    for number, row in enumerate(rows[at + 1 :], at + 2):
        cells = _trimmed(list(row))
        if not cells or cells == headers or _is_comment(cells):
            continue
        pairs = zip(fields, cells, strict=False)
        values = {name: cell for name, cell in pairs if name and cell != ""}
        entry = Entry(number, f"row {number}", header.labels, values)
        if len(cells) > len(headers):
            cause = f"{quoted(cells[-1])} is under no header; a cell with a separator needs quotes"
            draft.reject(entry, _label(len(cells) - 1, ""), cause)
        elif _is_total(values):
            draft.reject(entry, "id", "this looks like a row of totals: remove it")
        elif values:
            if len(row) == 1 < len(headers):  # perhaps a footer
                log.warning(_LONE_CELL, draft.file, number, quoted(row[0]))
            draft.entries.append(entry)
    return draft


def _rows(text: str, delimiter: str, strict: bool = False) -> Iterator[Row]:
    lines = io.StringIO(text.removesuffix("\x1a"), newline="")
    for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict):
        yield [_cell(cell.lstrip("\ufeff")) for cell in row]


def _cell(written: str) -> str:
    text = cell_text(written)
    return text if is_guarded(written) else Bare(text)


def _fields_in(row: Row) -> set[str]:
    """Without `name`, which a table of anything may have."""
    fields = (field_named(cell[:100]) for cell in row if isinstance(cell, str))
    return {field for field in fields if field and field != "name"}


def _trimmed(cells: list[Cell]) -> list[Cell]:
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def _is_comment(cells: Row) -> bool:
    return len(cells) == 1 and str(cells[0]).startswith("# ")


def _is_total(values: dict[str, object]) -> bool:
    """Read as a campaign, a sum would be one more budget, as large as all the others."""
    sums = [name for name in values if name.endswith(_SUMMED)]
    return bool(_TOTAL.fullmatch(str(values.get("id")))) and 0 < len(sums) == len(values) - 1


def _label(index: int, header: str) -> str:
    letters = ""
    while index >= 0:
        letters = chr(ord("A") + index % 26) + letters
        index = index // 26 - 1
    return f"column {letters} ({' '.join(header.split())})" if header else f"column {letters}"
