"""Dates, times and time zones as spreadsheets, databases and servers write them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from adalloc.text import quoted

# A region's zone, and the hours east of UTC that each of its abbreviations means.
# With None, that depends on the date.
_REGIONS: dict[str, dict[str, float | None]] = {
    "UTC": {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0},
    "America/New_York": {"EST": -5, "EDT": -4, "ET": None},
    "America/Chicago": {"CDT": -5, "CT": None},
    "America/Denver": {"MST": -7, "MDT": -6, "MT": None},
    "America/Los_Angeles": {"PST": -8, "PDT": -7, "PT": None},
    "America/Anchorage": {"AKST": -9, "AKDT": -8},
    "America/Sao_Paulo": {"BRT": -3},
    "Pacific/Honolulu": {"HST": -10},
    "Europe/Lisbon": {"WET": 0, "WEST": 1},
    "Europe/Berlin": {"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    "Europe/Athens": {"EET": 2, "EEST": 3},
    "Europe/Moscow": {"MSK": 3},
    "Africa/Johannesburg": {"SAST": 2},
    "Asia/Singapore": {"SGT": 8},
    "Asia/Hong_Kong": {"HKT": 8},
    "Asia/Tokyo": {"JST": 9},
    "Asia/Seoul": {"KST": 9},
    "Australia/Perth": {"AWST": 8},
    "Australia/Sydney": {"AEST": 10, "AEDT": 11},
    "Pacific/Auckland": {"NZST": 12, "NZDT": 13},
}
_REGION_OF = {short: region for region, shorts in _REGIONS.items() for short in shorts}
_AMBIGUOUS = {
    "CST": "America/Chicago or Asia/Shanghai",
    "IST": "Asia/Kolkata, Europe/Dublin or Asia/Jerusalem",
    "BST": "Europe/London or Asia/Dhaka",
    "AST": "America/Halifax or Asia/Riyadh",
}
_OFFSET = re.compile(r"(?:UTC|GMT)?\s?([-+])([01]?\d)(?::?([0-5]\d))?(?:\s.*)?", re.IGNORECASE)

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


def zone_name(text: str) -> str:
    """The IANA name for `europe/berlin` or `PST`; any other text as it is."""
    short = text.upper()
    if short in _AMBIGUOUS:
        raise ValueError(f"{short} may mean {_AMBIGUOUS[short]}: name the time zone in full")
    return _proper_names().get(text.lower().replace(" ", "_")) or _REGION_OF.get(short, text)


def in_zone(moment: datetime, written: str, local: tzinfo | None = None) -> datetime:
    """Give a time the zone written after it. `local` may settle what `CST` means."""
    text, _, bracketed = written.removesuffix("]").partition("[")  # Java adds [Europe/Berlin]
    text = (text or bracketed).strip()
    if offset := _OFFSET.fullmatch(text):
        ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return moment.replace(tzinfo=timezone(-ahead if offset[1] == "-" else ahead))
    short = text.upper()
    for fold in (0, 1) if local else ():
        if (there := moment.replace(tzinfo=local, fold=fold)).tzname() == short:
            return _with_offset(there)
    if short in _REGION_OF and (hours := _REGIONS[_REGION_OF[short]][short]) is not None:
        return moment.replace(tzinfo=timezone(timedelta(hours=hours)))
    if (name := zone_name(text)).lower() not in _proper_names():
        raise ValueError(f"{text[:40]!r} is not a known time zone: write an offset, like +01:00")
    return _with_offset(moment.replace(tzinfo=ZoneInfo(name)))


def _with_offset(moment: datetime) -> datetime:
    """A fixed offset, unlike a zone, survives being written as text."""
    return moment.replace(tzinfo=timezone(moment.utcoffset() or timedelta()), fold=0)


@cache
def _proper_names() -> dict[str, str]:
    """Only some file systems forgive europe/berlin."""
    return {name.lower(): name for name in available_timezones()}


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
