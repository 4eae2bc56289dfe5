"""The time of each row of a log, in the notation that its first rows show or the user states."""

import logging
import re
from contextlib import suppress
from datetime import UTC, date, datetime, time
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

from adalloc.errors import InputError
from adalloc.formats.codecs.dates import AmbiguousDateError, Dates
from adalloc.formats.codecs.flat import Fields
from adalloc.formats.codecs.times import read_time
from adalloc.formats.files.cells import from_serial, is_serial, refuse_abbreviated
from adalloc.settings.files import FileSettings
from adalloc.text import quoted, squashed

log = logging.getLogger(__name__)

# Too vague to give a live event its time, since that has its record's timestamp.
DAY_COLUMNS = ("createdat", "eventdate", "date", "dt", "day")

_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(?!\d).{0,30}")
_PART_OF_DAY = re.compile(r"0(?:[.,]\d+)?")
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
_MONTH_AND_DAY = r"(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_COMPACT_DAY = re.compile(rf"20\d\d{_MONTH_AND_DAY}")
# Taken for Unix time, each of these would put a whole log in the wrong year.
_MISTAKABLE = {
    rf"20\d\d{_MONTH_AND_DAY}(?:[01]\d|2[0-3])": "a date and an hour: give --time-format %Y%m%d%H",
    rf"[12]\d{_MONTH_AND_DAY}(?:[01]\d|2[0-3])": "a date and an hour: give --time-format %y%m%d%H",
    rf"[12]\d{_MONTH_AND_DAY}\d{{6}}": "a date and a time: give --time-format %y%m%d%H%M%S",
    r"1\d{11}": "Unix milliseconds that have lost a digit",
    r"24[56]\d{4}\.\d+": "a Julian day: export it as a date and time",
}
_FOR_UNIX_TIME = "for Unix time, give --time-format %s"


def needs_context(stamp: object) -> bool:
    """Whether it takes the rest of a log, or its user, to say what this `ts` means."""
    text = str(stamp)
    patterns = (*_MISTAKABLE, _COMPACT_DAY.pattern, _TIME_OF_DAY.pattern, r"\d\d?[-/]\d\d?[-/].*")
    return is_serial(text) or any(re.fullmatch(each, text) for each in patterns)


def written_time(fields: Fields) -> Any:
    """A row's `ts`, which may be spread over columns for the date and the time or the hour."""
    stamp = fields.get("ts")
    is_part_of_day = _is_part_of_day(stamp)
    if not (stamp is None or is_part_of_day or _is_time_of_day(stamp)):
        return stamp
    columns = {squashed(name): value for name, value in fields.get("attrs", {}).items()}
    day = next((columns[name] for name in DAY_COLUMNS if name in columns), None)
    if is_part_of_day:
        return f"{_decimal(day) // 1 + _decimal(stamp):f}" if is_serial(day) else stamp
    if stamp is None and str(columns.get("hour")).isdecimal() and len(str(day)) <= 10:
        stamp = f"{columns['hour']}:00"
    if day is None or stamp is None:
        return fields.get("ts", day)
    if _COMPACT_DAY.fullmatch(str(day)):
        day = date.fromisoformat(str(day))
    return f"{from_serial(day) if is_serial(day) else day} {stamp}"


def _decimal(number: object) -> Decimal:
    return Decimal(str(number).replace(",", "."))


def _is_time_of_day(stamp: object) -> bool:
    return type(stamp) is str and bool(_TIME_OF_DAY.fullmatch(stamp))


def _is_part_of_day(stamp: Any) -> bool:
    """As a spreadsheet holds a time of day: 0.75 is 18:00."""
    if type(stamp) is str:
        return stamp[:1] == "0" and bool(_PART_OF_DAY.fullmatch(stamp))
    return type(stamp) in (int, float) and 0 <= stamp < 1


class Stamps:
    def __init__(self, name: str, first: list[tuple[int, Any]], settings: FileSettings) -> None:
        """`first` has the line and the written time of the first rows that have one."""
        self._name, self._format = name, settings.time_format
        self._zone = ZoneInfo(settings.time_zone) if settings.time_zone else UTC
        self._dates = Dates(stamp for _, stamp in first if str(stamp)[4:5] != "-")
        self._counts_days = False
        for line, stamp in () if self._format else first[:1]:
            if is_serial(stamp):
                self._counts_days = True
                reading = f"ts {stamp} is read as a spreadsheet's date, {from_serial(stamp)}"
                log.warning("%s:%d: %s; %s", name, line, reading, _FOR_UNIX_TIME)
            if _COMPACT_DAY.fullmatch(str(stamp)):
                self._format = "%Y%m%d"
                break
            for pattern, advice in _MISTAKABLE.items():
                if re.fullmatch(pattern, str(stamp)):
                    cause = f"ts {stamp} looks like {advice}"
                    raise InputError(f"{name}:{line}: {cause}; {_FOR_UNIX_TIME}")

    def read(self, line: int, stamp: Any) -> datetime | float:
        """Raises ValueError for a bad row, and InputError if more rows must be in doubt."""
        if isinstance(stamp, str):
            refuse_abbreviated(stamp)
        try:
            moment = stamp if isinstance(stamp, datetime) else self._parse(stamp)
        except AmbiguousDateError as error:
            advice = "or give the order, as in --time-format '%d/%m/%Y %H:%M'"
            raise InputError(f"{self._name}:{line}: {error}, {advice}") from None
        if isinstance(moment, datetime) and moment.tzinfo is None:
            return moment.replace(tzinfo=self._zone)
        return moment

    def _parse(self, stamp: Any) -> datetime | float:
        if self._counts_days and _NUMBER.fullmatch(str(stamp)):
            moment = from_serial(stamp)
            return moment if isinstance(moment, datetime) else datetime.combine(moment, time())
        if self._format in (None, "%s"):
            return read_time(stamp, self._dates, self._zone)
        with suppress(ValueError, re.error):
            return datetime.strptime(str(stamp), str(self._format))  # noqa: DTZ007
        raise ValueError(f"ts {quoted(stamp)} is not of the form {self._format}")
