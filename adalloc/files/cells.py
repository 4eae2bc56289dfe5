"""Text in a CSV cell, kept as text on the way into a spreadsheet and back."""

import csv
import re

DELIMITERS = ",;\t|"

# A table of keyword bids can be far longer than the csv module's default limit on one cell.
csv.field_size_limit(max(csv.field_size_limit(), 1 << 26))

_FORMULA = re.compile(r"'*[=+\-@\s]")
_TEXT_FORMULA = re.compile(r'="([^"]*)"')  # how some exports keep the zeros of 007
_ABBREVIATED = re.compile(r"\d[.,]\d{1,5}E\+\d\d")


def spreadsheet_safe(text: str) -> str:
    """Text that a spreadsheet will not run as a formula: `=1+1` becomes `'=1+1`.

    `cell_text` gives the original back.
    """
    return f"'{text}" if _needs_guard(text) else text


def cell_text(cell: str) -> str:
    """What a cell says, without padding or the marks that kept it text."""
    if cell.startswith("'") and _needs_guard(cell[1:]):
        return cell[1:]
    cell = cell.strip()
    formula = _TEXT_FORMULA.fullmatch(cell)
    return formula[1] if formula else cell


def refuse_abbreviated(text: str) -> None:
    """Spreadsheets save a long number such as an id as 1.23457E+11, which loses digits."""
    if _ABBREVIATED.fullmatch(text):
        raise ValueError(
            f"{text!r} looks like a long number that a spreadsheet shortened: "
            "format the column as text and enter it again"
        )


def quoted(value: object) -> str:
    """A user's value for a message: in quotes if it is text, and never long."""
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _needs_guard(text: str) -> bool:
    return bool(_FORMULA.match(text)) or text[-1:].isspace()
