"""Campaigns in rows and columns: find the header, read each row, and refuse rows of totals."""

import csv
import logging
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TypeVar

from adalloc.errors import InputError
from adalloc.formats.files.cells import DELIMITERS, Bare, cell_text, is_guarded
from adalloc.formats.files.columns import FIELDS, field_named, is_set_aside
from adalloc.formats.files.entries import (
    MAX_CAMPAIGNS,
    MAX_COLUMNS,
    MAX_VALUES,
    FileDraft,
    FileEntry,
    at_most,
)
from adalloc.formats.files.words import word_set
from adalloc.model.campaign import Campaign
from adalloc.model.counters import LIMIT_FIELDS
from adalloc.text import listed, quoted, squashed

log = logging.getLogger(__name__)

Row = Sequence[object]  # a blank cell is ""
Cell = TypeVar("Cell")

HEADER_WITHIN = 100
_LONE_CELL = "%s, row %d holds only %s, which is read as a campaign with no limits"
_NOT_TEXT = "is not text: use CSV, .xlsx, TOML or JSON"
_DECIMAL_MARKS = {",": ".", ";": ","}
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_HEADER_BYTES = 1 << 20
_ADS_EDITOR = word_set("""
    adgroup adgroupstatus campaigntype networks criteriontype bidstrategytype maxcpc finalurl
    headline1 campaigndailybudget
""")

_SUM = (
    r"(?:sub|grand)?tota(?:ls?|al|le|li|lt|ux|les)|sum|summary|(?:zwischen|gesamt)?summe|suma|summa|"
    r"somme|(?:ins)?gesamt(?:ergebnis)?|overall|average|razem|celkem|toplam|yhteensä|итого|всего|"
    r"合計|合计|総計|总计|小計|합계|σ|∑"
)
_MAYBE_SUM = r"all|everything|combined|aggregated?|cumulative|together|tot|ttl|portfolio|rollup"
_FILLER = r"grand|sub|all|of|for|the|campaigns?|line|items?|rows?|account|report|g[eé]n[eé]ral"
_ONLY_TOTAL = re.compile(
    rf"\W*(?:(?:{_FILLER})[\W_]+)*(?:{_SUM})(?::.*|\s*\(.*\)|(?:[\W_]+(?:{_FILLER}))*\W*)"
    rf"|(?:{_SUM}) (?:for|of|across|over) .*"
    r"|(?:results? from )?(?:all|\d[\d,]*) (?:campaigns?|line items?|rows?|records?|results?)",
    re.IGNORECASE,
)
_SAYS_TOTAL = re.compile(rf"(?<![^\W_])(?:{_SUM}|{_MAYBE_SUM})(?![^\W_])", re.IGNORECASE)
_MOST_SUSPECTS = 200
_CAUSE = "{} looks like a row of totals: remove it, or if it is a campaign, state its pacing"


def draft_of_csv(text: str, file: str) -> FileDraft:
    rows, delimiter = rows_of_csv(text, file)
    return draft_of_rows(rows, FileDraft(file, _DECIMAL_MARKS.get(delimiter)))


def rows_of_csv(text: str, file: str) -> tuple[list[Row], str]:
    """Return the rows of the text, and the delimiter that it turned out to use."""

    def fields_found(delimiter: str) -> tuple[int, int]:
        """Count the fields in the header, or with no header anywhere, so that the error names the
        right row."""
        first = islice(_written(text[:_HEADER_BYTES], delimiter), HEADER_WITHIN)
        rows = [[*map(_cell, row[:MAX_COLUMNS])] for row in first]
        if found := find_header(rows)[1]:
            return found, 0
        return 0, sum(bool(field_named(cell[:100])) for row in rows for cell in row)

    delimiter = max(DELIMITERS, key=fields_found)
    _check_size(text, delimiter, file)
    rows: list[Row] = []
    try:
        written = _written(text, delimiter, strict=True)
        rows.extend([*map(_cell, row)] if any(row) else () for row in written)
    except csv.Error as error:
        if "\0" in text:
            raise InputError(f"{file} {_NOT_TEXT}") from None
        raise InputError(
            f"{file}, row {len(rows) + 1}: a quotation mark is unclosed or misplaced ({error})"
        ) from None
    for number, row in enumerate(rows, 1) if "\0" in text else ():
        if any(isinstance(cell, Bare) and "\0" in cell for cell in row):
            raise InputError(f"{file}, row {number} {_NOT_TEXT}")
    return rows, delimiter


def find_header(rows: Sequence[Row]) -> tuple[int, int]:
    """The index of the row that names the most fields, and how many it names."""
    counts = [len(_fields_in(row)) for row in rows[:HEADER_WITHIN]] or [0]
    return counts.index(max(counts)), max(counts)


def draft_of_rows(rows: Sequence[Row], draft: FileDraft) -> FileDraft:
    at, found = find_header(rows)
    draft.has_rows = True
    _refuse_ads_editor(rows, draft.file)
    if not found:
        raise _without_fields(rows, draft.file)
    headers = _trimmed([str(cell) for cell in rows[at]])
    header = FileEntry(at + 1, f"row {at + 1}", {}, {})
    labels = [_label(index, name) for index, name in enumerate(headers)]
    body = [
        (number, cells, len(row))
        for number, row in enumerate(rows[at + 1 :], at + 2)
        if (cells := _trimmed(list(row))) and cells != headers and not _is_comment(cells)
    ]

    def column(index: int) -> Iterator[object]:
        return (cells[index] for _, cells, _ in body if index < len(cells))

    fields = draft.match_headers(header, headers, labels, column)
    if "id" not in fields:
        draft.reject(header, None, "the header has no id column")
        draft.finish()
    for number, cells, width in body:
        entry = FileEntry(number, f"row {number}", header.labels, {})
        entry.fill(fields, cells)
        if len(cells) > len(headers):
            cause = f"{quoted(cells[-1])} is under no header; a cell with a separator needs quotes"
            draft.reject(entry, _label(len(cells) - 1, ""), cause)
        elif len(cells) == 1 < len(headers) and _is_footer(str(cells[0]), draft):
            log.warning("%s: leaving out row %d, %s", draft.file, number, quoted(cells[0]))
        elif entry.values:
            if width == 1 < len(headers):  # perhaps a footer
                log.warning(_LONE_CELL, draft.file, number, quoted(cells[0]))
            draft.entries.append(entry)
    drop_labelled_totals(draft)
    if draft.is_from_ad_manager and (zone := _zone_above(rows[:at])):
        for entry in draft.entries:
            entry.values.setdefault("timezone", zone)
    return draft


def _refuse_ads_editor(rows: Sequence[Row], file: str) -> None:
    """Its `ID` column, where it has one, is a location's, so it must not pass for a campaign's."""
    for row in rows[:HEADER_WITHIN]:
        texts = (cell[:100] for cell in row if isinstance(cell, str))
        headers = {squashed(text) for text in texts if not is_set_aside(text)}
        has_own_id = "campaignid" in headers or ("id" in headers and "location" not in headers)
        if "campaign" in headers and not has_own_id and len(headers & _ADS_EDITOR) > 1:
            raise InputError(
                f"{file} looks like an export of Google Ads Editor, which has no campaign ids, and "
                "spreads a campaign over rows for its ad groups, keywords and ads. Write one row "
                "for each campaign, as in id,daily_budget,cpc,keyword_bids"
            )


def _without_fields(rows: Sequence[Row], file: str) -> InputError:
    for number, row in enumerate(rows[:HEADER_WITHIN], 1):
        names = [cell for cell in row if isinstance(cell, str) and cell]
        if len(names) > 1 and any(field_named(name[:100]) for name in names):
            cause = f"the header has no id column; it has {listed(names)}"
            return InputError(f"{file}, row {number}: {cause}. Add one, or rename a column to id")
    return InputError(f"{file} has no header row: name the columns, as in id,daily_budget")


def _zone_above(title_rows: Sequence[Row]) -> object:
    """A report states its time zone once, above its header."""
    zones = (row[1] for row in title_rows if row[1:] and field_named(str(row[0])) == "timezone")
    return next(zones, None)


def _check_size(text: str, delimiter: str, file: str) -> None:
    at_most(MAX_VALUES, text.count(delimiter) + max(map(text.count, "\r\n")), "cells", file)
    filled = 0
    for number, row in enumerate(_written(text, delimiter), 1):
        at_most(MAX_COLUMNS, len(row), "columns", f"{file}, row {number}")
        if (filled := filled + any(row)) > MAX_CAMPAIGNS + HEADER_WITHIN:
            at_most(MAX_CAMPAIGNS, filled, "campaigns", file)


def _written(text: str, delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    lines = (line[0] for line in _LINE.finditer(text.removesuffix("\x1a")))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _cell(written: str) -> str:
    text = cell_text(written := written.lstrip("\ufeff"))
    return text if is_guarded(written) else Bare(text)


def _fields_in(row: Row) -> set[str]:
    """Beside no id, a name or a line item's column counts for nothing: any list may have one."""
    fields = {field_named(cell[:100]) or "" for cell in row if isinstance(cell, str)} - {""}
    return fields if fields & {"id", "line_item_id"} else fields & FIELDS.keys() - {"name"}


def _trimmed(cells: list[Cell]) -> list[Cell]:
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def _is_comment(cells: Row) -> bool:
    return len(cells) == 1 and str(cells[0]).startswith("# ")


def _is_footer(lone_cell: str, draft: FileDraft) -> bool:
    return draft.is_from_ad_manager or lone_cell.startswith(("```", "---", "==="))


def _label(index: int, header: str) -> str:
    letters = ""
    while index >= 0:
        letters = chr(ord("A") + index % 26) + letters
        index = index // 26 - 1
    return f"column {letters} ({' '.join(header.split())})" if header else f"column {letters}"


def drop_labelled_totals(draft: FileDraft) -> None:
    """An ad manager's own are left out. In a file made by hand, one might be a campaign."""
    kept = []
    for entry in draft.entries:
        name = str(entry.values.get("id", ""))
        label = name if name.strip("-— ") else str(entry.values.get("name", ""))
        if _has_own_terms(entry) or not _ONLY_TOTAL.fullmatch(label[:100]):
            kept.append(entry)
        elif draft.is_from_ad_manager:
            log.warning("%s: leaving out %s, which holds totals", draft.file, entry.place)
        else:
            draft.reject(entry, "id", _CAUSE.format(quoted(label)))
    draft.entries = kept


def reject_sums(read: Sequence[tuple[FileEntry, Campaign]], draft: FileDraft) -> None:
    """Refuse a row whose limits are the sums of the others', since it is a row of totals."""
    campaigns = [campaign for _, campaign in read]
    worded = [at for at, each in enumerate(campaigns) if _SAYS_TOTAL.search(each.id)]
    for at in {*worded[:_MOST_SUSPECTS], *worded[-1:], 0, len(read) - 1} if len(read) > 1 else ():
        entry, others = read[at][0], [*campaigns[:at], *campaigns[at + 1 :]]
        if _has_own_terms(entry):
            continue
        if at in worded:
            is_total = _sums(campaigns[at], others) or _sums(campaigns[at], campaigns[:at], True)
        else:
            shared = set.intersection(*(each.model_fields_set for each in others))
            is_bare = bool(shared - campaigns[at].model_fields_set - set(LIMIT_FIELDS))
            is_total = len(others) >= (2 if is_bare else 5) and _sums(campaigns[at], others)
            is_total &= is_bare or not re.search(r"\d", campaigns[at].id)
        if is_total:
            draft.reject(entry, "id", _CAUSE.format(quoted(campaigns[at].id)))


def _has_own_terms(entry: FileEntry) -> bool:
    return not entry.values.keys().isdisjoint(("pacing", "targeting", "keyword_bids"))


def _sums(total: Campaign, others: Sequence[Campaign], or_last_few: bool = False) -> bool:
    """Whether each of its limits is the sum of the others'."""
    left = {name: value for name in LIMIT_FIELDS if (value := getattr(total, name))}
    for other in reversed(others if left else ()):
        left = {name: value - (getattr(other, name) or 0) for name, value in left.items()}
        if min(left.values()) < 0 or (or_last_few and not any(left.values())):
            break
    return bool(left) and not any(left.values())
