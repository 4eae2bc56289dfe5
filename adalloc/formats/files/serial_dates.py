"""A spreadsheet's date as a count of days, which is what a cell shows once its format is lost."""

import re
from datetime import date, datetime, time, timedelta
from decimal import Decimal

DAY_ZERO = date(1899, 12, 30)

# The years 2009 to 2064. Any other number is more likely to be a mistake than a date.
_SERIAL = re.compile(r"([45]\d{4})(?:[.,](\d{1,20}))?")
_SECONDS_A_DAY = 86_400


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
