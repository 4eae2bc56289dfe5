"""Dates and times as spreadsheets, databases and servers write them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, time, tzinfo

from adalloc.formats.codecs.zones import in_zone
from adalloc.text import quoted

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_CLOCK = re.compile(
    r"""(?:[\sT]|(?<=/\d{4}):)                           # a web server writes 04/Mar/2026:08:15:00
    (?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d(?:[.,]\d+)?(?=\s|$))
    (?:\s?(?P<half>[AP]M)\b)?\s?(?P<zone>[-+\[A-Z].*?)??
    (?:\s?(?<=\s)(?P<year>\d{4}))?$                      # as in Wed Mar 4 08:15:00 UTC 2026
    """,
    re.IGNORECASE | re.VERBOSE,
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_NAMED = [
    re.compile(r"(?P<day>\d\d?)\.?[-/ ]?(?P<month>[a-z]{3,9})\.?,?[-/ ]?(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<month>[a-z]{3,9})\.? +(?P<day>\d\d?),? (?P<year>\d{4})"),
]
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_RESPELT = [
    (re.compile(pattern, re.IGNORECASE), usual)
    for pattern, usual in (
        (r"^\[(.*).$", r"\1"),
        (r" (?:@|at) (?=\d)", " "),
        (r"(?<=\d)(?:st|nd|rd|th)\b", ""),
        (r"\b([AP])\.M\.", r"\1M"),
        (r"(\s\d\d?:\d\d:\d\d):(?=\d{3}(?!\d))", r"\1."),  # SQL Server's milliseconds
        (r"^(\d{4}-\d\d-\d\d)[-_](\d\d)[-.](\d\d)[-.](?=\d\d)", r"\1 \2:\3:"),  # Db2
        (r"^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일]", r"\1-\2-\3"),
    )
]
_LONGEST = 100


class NotADateError(ValueError):
    """The text has no form that is known."""


class AmbiguousDateError(ValueError):
    """Nothing shows whether the day or the month comes first."""


class Dates:
    """Reads the dates of one file. `cells`, all of them, may show if day or month comes first."""

    def __init__(self, cells: Iterable[object] = ()) -> None:
        texts = (_split(cell[:_LONGEST])[0] for cell in cells if isinstance(cell, str))
        readings = (_readings(text) for text in texts if "." not in text)
        self._orders = {next(iter(each)) for each in readings if len(each) == 1} - {"stated"}

    def read(self, value: object, local: tzinfo | None = None) -> datetime | date:
        """Raises ValueError with the cause. `local` may settle what a zone like `CST` means."""
        if isinstance(value, date):
            return value
        if isinstance(value, str) and len(value) <= _LONGEST:
            with suppress(ValueError):
                iso = date if len(value) <= len("2026-03-04") else datetime
                return iso.fromisoformat(value.removesuffix(" UTC") + "Z" * value.endswith(" UTC"))
            day, clock = _split(value)
            if readings := _readings(day):
                chosen = self._choose(value, readings)
                return _at(chosen, clock, local) if clock else chosen
        raise NotADateError(f"{quoted(value)} is not a date; write 2026-03-31 or 2026-03-31 18:00")

    def _choose(self, text: str, readings: dict[str, date]) -> date:
        days = sorted(set(readings.values()))
        if len(days) == 1:
            return days[0]
        if len(self._orders) == 1:
            return readings[next(iter(self._orders))]
        raise AmbiguousDateError(f"{quoted(text)} is ambiguous: write {days[0]} or {days[1]}")


def _split(text: str) -> tuple[str, re.Match[str] | None]:
    """The day, and the time of day if there is one."""
    for pattern, usual in _RESPELT:
        text = pattern.sub(usual, text)
    clock = _CLOCK.search(text)
    day = f"{text[: clock.start()]} {clock['year'] or ''}" if clock else text
    return _WEEKDAY.sub("", day.strip(", ").lower()), clock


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


def _at(day: date, clock: re.Match[str], local: tzinfo | None) -> datetime:
    hour = int(clock["hour"])
    if clock["half"] and hour <= 12:
        hour = hour % 12 + 12 * (clock["half"].upper() == "PM")
    rest = clock["rest"].replace(".", ":", 2) if clock["rest"][0] == "." else clock["rest"]
    try:
        moment = datetime.combine(day, time.fromisoformat(f"{hour:02}{rest}"))
    except ValueError:
        raise ValueError(f"{quoted(clock.string)} has no valid time of day") from None
    try:
        return in_zone(moment, clock["zone"], local) if clock["zone"] else moment
    except ValueError as error:
        raise ValueError(f"{quoted(clock.string)}: {error}") from None
