"""A spreadsheet's cells: text that must stay text, and dates written as a count of days."""

import csv
import re
from datetime import date, datetime, time, timedelta
from decimal import Decimal

from adalloc.text import quoted

DELIMITERS = ",;\t|"

# A table of keyword bids can be far longer than the csv module's default limit on one cell.
csv.field_size_limit(max(csv.field_size_limit(), 1 << 26))

_FORMULA = re.compile(r"'*[=+\-@\s\ufeff]")
_TEXT_FORMULA = re.compile(r'="([^"]*)"')  # how some exports keep the zeros of 007
_ABBREVIATED = re.compile(r"\d[.,]\d{1,5}E\+\d\d")
DAY_ZERO = date(1899, 12, 30)

# The years 2009 to 2064. Any other number is more likely to be a mistake than a date.
_SERIAL = re.compile(r"([45]\d{4})(?:[.,](\d{1,20}))?")
_SECONDS_A_DAY = 86_400


class Bare(str):
    """A cell that nothing marked as text, so a spreadsheet may have taken it for a number."""


def spreadsheet_safe(text: str) -> str:
    """Text that a spreadsheet will not run as a formula: `=1+1` becomes `'=1+1`.

    `cell_text` gives the original back.
    """
    return f"'{text}" if _needs_guard(text) else text


def cell_text(cell: str) -> str:
    """What a cell says, without padding or the marks that kept it text."""
    if is_guarded(cell):
        return cell[1:]
    cell = cell.strip()
    formula = _TEXT_FORMULA.fullmatch(cell)
    return formula[1] if formula else cell


def is_guarded(cell: str) -> bool:
    return cell.startswith("'") and _needs_guard(cell[1:])


def refuse_abbreviated(text: str) -> None:
    """Spreadsheets save a long number such as an id as 1.23457E+11, which loses digits."""
    if _ABBREVIATED.fullmatch(text):
        raise ValueError(
            f"{text!r} looks like a long number that a spreadsheet shortened: "
            "format the column as text and enter it again"
        )


def _needs_guard(text: str) -> bool:
    runs_or_shrinks = _FORMULA.match(text) or _ABBREVIATED.fullmatch(text.lstrip("'"))
    return bool(runs_or_shrinks) or text[-1:].isspace() or "\0" in text


def name_in(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)  # a workbook's numbers are exact to 15 digits
    if type(value) is int:
        return str(value)
    if not isinstance(value, str):
        raise ValueError(f"{quoted(value)} is not text: quote it, or format its cell as text")
    if isinstance(value, Bare):
        refuse_abbreviated(value)
    return str(value)


def is_serial(value: object) -> bool:
    return bool(_SERIAL.fullmatch(str(value)))


def from_serial(value: object, day_zero: date = DAY_ZERO) -> date | datetime:
    """46085 is 4 March 2026, and 46085.75 is 18:00 on that day. Raises ValueError."""
    if not (match := _SERIAL.fullmatch(str(value))):
        raise ValueError(f"{str(value)[:60]!r} is not a spreadsheet's count of days, like 46085.75")
    day = day_zero + timedelta(days=int(match[1]))
    if not (fraction := Decimal(f"0.{match[2] or 0}")):
        return day
    # A CSV file keeps five decimals, so 08:00 is written as .33333, which is 0.3 s early.
    digits = 0 if len(match[2]) < 8 else 3
    seconds = round(fraction * _SECONDS_A_DAY, digits)
    return datetime.combine(day, time()) + timedelta(seconds=float(seconds))
