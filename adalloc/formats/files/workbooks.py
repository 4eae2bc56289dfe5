"""Campaigns in an Excel workbook."""

import io
import logging
import re
import warnings
import zipfile
from datetime import datetime, time
from decimal import Decimal
from typing import Any

import openpyxl
from openpyxl.styles.numbers import is_datetime
from openpyxl.utils import range_boundaries

from adalloc.errors import InputError
from adalloc.formats.files.ads import add_ads
from adalloc.formats.files.columns import field_named, is_set_aside
from adalloc.formats.files.entries import MAX_CAMPAIGNS, FileDraft, Unreadable, at_most
from adalloc.formats.files.hints import narrowing
from adalloc.formats.files.spreadsheets import HEADER_WITHIN, draft_of_rows, find_header
from adalloc.text import quoted

log = logging.getLogger(__name__)

_MAX_UNPACKED_BYTES = 256 << 20
_MAX_CELLS = 5_000_000


def draft_of_workbook(data: bytes, file: str) -> FileDraft:
    """Reads the visible sheet that has a header; of several, the one named Campaigns. A sheet
    named Ads holds their ads."""
    saved, written = _load(data, file, data_only=True), _load(data, file, data_only=False)
    sheets = {
        sheet.title: _rows(sheet, written[sheet.title], file)
        for sheet in saved.worksheets
        if sheet.sheet_state == "visible"
    }
    ads = {
        title: rows
        for title, rows in sheets.items()
        if title.strip().lower() == "ads" and len(sheets) > 1
    }
    sheets = {title: rows for title, rows in sheets.items() if title not in ads}
    headed = [title for title, rows in sheets.items() if find_header(rows)[1]]
    titles = [title for title in headed if title.strip().lower() == "campaigns"] or headed
    if len(titles) > 1:
        raise InputError(
            f"{file}: sheets {' and '.join(map(repr, titles))} could each hold the campaigns: "
            "name the right one Campaigns"
        )
    if not titles:
        return draft_of_rows(max(sheets.values(), key=len, default=[]), FileDraft(file))
    for title in headed:
        if title != titles[0] and not is_set_aside(title):
            _leave_out(sheets[title], f"{file}, sheet {title!r}")
    draft = FileDraft(f"{file}, sheet {titles[0]!r}", day_zero=saved.epoch.date())
    draft_of_rows(sheets[titles[0]], draft)
    for title, rows in ads.items():
        add_ads(draft, list(rows), f"{file}, sheet {title!r}")
    return draft


def _leave_out(rows: list[list[object]], place: str) -> None:
    """A sheet of targeting beside the campaigns must not be lost. One of old campaigns may be."""
    at = find_header(rows)[0]
    for header, *cells in zip(*rows[at:], strict=True):
        is_unknown = not (field_named(str(header)) or is_set_aside(str(header)))
        if is_unknown and narrowing(str(header), cells):
            raise InputError(
                f"{place} is not read, but its column {quoted(header)} may narrow a campaign: move "
                "that into the campaigns' targeting, or start the sheet's name with #"
            )
    log.warning("%s is not read", place)


def _load(data: bytes, file: str, data_only: bool) -> Any:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to more than {_MAX_UNPACKED_BYTES >> 20} MiB")
            for part in archive.namelist():
                if "worksheets/" in part:
                    _check_size(archive.read(part), file)
        with warnings.catch_warnings(action="ignore"):  # about styles and other things not read
            return openpyxl.load_workbook(io.BytesIO(data), data_only=data_only)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in zipfile, XML or openpyxl
        raise InputError(f"{file} is not a readable .xlsx workbook: {error}") from None


def _check_size(worksheet: bytes, file: str) -> None:
    """openpyxl makes an object for each cell, also of a merged range."""
    rows = worksheet.count(b"</c></row>")
    at_most(MAX_CAMPAIGNS, rows - HEADER_WITHIN, "campaigns", file)
    cells = worksheet.count(b"<c ") + worksheet.count(b"<c>")
    for merged in re.finditer(rb'<mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', worksheet):
        left, top, right, bottom = range_boundaries(merged[1].decode())
        cells += (right - left + 1) * (bottom - top + 1)
    at_most(_MAX_CELLS, cells, "cells in a sheet", file)


def _rows(saved: Any, written: Any, file: str) -> list[list[object]]:
    if saved.max_row * saved.max_column > _MAX_CELLS:
        raise InputError(
            f"{file}: sheet {saved.title!r} spans {saved.dimensions}, which is more than "
            f"{_MAX_CELLS:,} cells: delete its unused rows and columns"
        )
    rows = [
        [_value(cell, source) for cell, source in zip(*pair, strict=True)]
        for pair in zip(saved.iter_rows(), written.iter_rows(), strict=True)
    ]
    # A cell merged down several rows is shown, and meant, for each of them.
    for merged in saved.merged_cells.ranges:
        column = merged.min_col - 1
        for row in rows[merged.min_row : merged.max_row]:
            row[column] = rows[merged.min_row - 1][column]
    return rows


def _value(cell: Any, source: Any) -> object:
    value = cell.value
    if cell.data_type == "e":
        return Unreadable(f"the cell shows the error {value}")
    if value is None:
        if source.data_type == "f" and cell.data_type != "str":  # "str" is a result of ""
            return Unreadable("the formula has no saved result: open the workbook and save it")
        return ""
    if isinstance(value, datetime):
        whole_day = value.time() == time() and is_datetime(cell.number_format.lower()) == "date"
        return value.date() if whole_day else value
    if type(value) in (int, float) and cell.number_format.endswith("%"):
        return f"{Decimal(str(value)):%}"  # 0.25, shown as 25%
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # 7, shown as 007
    return value.strip() if isinstance(value, str) else value
