"""Dates and times as spreadsheets write them: 2026-03-04, 4.3.2026, 3/14/26 2:00 PM, 4 Mar 2026."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, time

from adalloc.files.cells import quoted

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_CLOCK = re.compile(
    r"[\sT](?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?)\s?(?P<half>[AP]M)?"
    r"\s?(?P<offset>Z|UTC|[-+]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_NAMED = [
    re.compile(r"(?P<day>\d\d?)\.?[- ](?P<month>[a-z]{3,9})\.?,?[- ](?P<year>\d{4}|\d\d)"),
    re.compile(r"(?:[a-z]+day, )?(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})"),
]


class Dates:
    """Reads the dates of one file. `cells`, all of them, may show if day or month comes first."""

    def __init__(self, cells: Iterable[object] = ()) -> None:
        texts = (_split(cell)[0] for cell in cells if isinstance(cell, str))
        readings = (_readings(text) for text in texts if "." not in text)
        self._orders = {next(iter(each)) for each in readings if len(each) == 1} - {"stated"}

    def read(self, value: object) -> datetime | date:
        """Raises ValueError with the cause."""
        if isinstance(value, date):
            return value
        if isinstance(value, str):
            for iso in (date.fromisoformat, datetime.fromisoformat):
                with suppress(ValueError):
                    return iso(value)
            day, clock = _split(value)
            if readings := _readings(day):
                chosen = self._choose(value, readings)
                return datetime.combine(chosen, _time(value, clock)) if clock else chosen
        raise ValueError(f"{quoted(value)} is not a date; write 2026-03-31 or 2026-03-31 18:00")

    def _choose(self, text: str, readings: dict[str, date]) -> date:
        days = sorted(set(readings.values()))
        if len(days) == 1:
            return days[0]
        if len(self._orders) == 1:
            return readings[next(iter(self._orders))]
        raise ValueError(f"{quoted(text)} is ambiguous: write {days[0]} or {days[1]}")


def _split(text: str) -> tuple[str, re.Match[str] | None]:
    clock = _CLOCK.search(text)
    return text[: clock.start() if clock else None].strip(", ").lower(), clock


def _readings(text: str) -> dict[str, date]:
    """The dates that this text may mean, by the order of day and month that each assumes."""
    parts: dict[str, tuple[str, str, str]] = {}
    if match := _YEAR_FIRST.fullmatch(text):
        parts["stated"] = match[1], match[2], match[3]
    elif match := _YEAR_LAST.fullmatch(text):
        first, separator, second, year = match.groups()
        parts["day first"] = year, second, first
        if separator != ".":  # no country writes month.day.year
            parts["month first"] = year, first, second
    elif match := _NAMED[0].fullmatch(text) or _NAMED[1].fullmatch(text):
        for number, name in enumerate(_MONTHS, 1):
            if name.startswith(match["month"]):
                parts["stated"] = match["year"], str(number), match["day"]
    readings = {}
    for order, (year, month, day) in parts.items():
        with suppress(ValueError):
            readings[order] = date(int(year) + 2000 * (len(year) == 2), int(month), int(day))
    return readings


def _time(text: str, clock: re.Match[str]) -> time:
    hour = int(clock["hour"])
    if clock["half"] and hour <= 12:
        hour = hour % 12 + 12 * (clock["half"].upper() == "PM")
    offset = (clock["offset"] or "").upper().replace("UTC", "Z")
    try:
        return time.fromisoformat(f"{hour:02}{clock['rest']}{offset}")
    except ValueError:
        raise ValueError(f"{quoted(text)} has no valid time of day") from None
