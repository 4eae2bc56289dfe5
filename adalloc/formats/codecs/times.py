"""An event's `ts`, as other systems write it."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, time, tzinfo
from math import inf, isfinite, nan
from typing import Any

import numpy as np

from adalloc.formats.codecs.dates import Dates, NotADateError
from adalloc.model.arrays import Array, Ints
from adalloc.text import quoted

LATEST_SECOND = datetime(3000, 1, 1, tzinfo=UTC).timestamp()

_YEAR_2000, _YEAR_2300 = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (2000, 2300))
# The numbers that are Unix time: from, until, and how many make a second. Between them lie the
# compact dates, such as 202603040815 and 20260304081500, and other systems' counts of ticks.
_UNIX = (
    (0, _YEAR_2300, 1),
    (1e11, 2000e8, 1e3),
    (2100e8, _YEAR_2300 * 1e3, 1e3),
    (_YEAR_2000 * 1e6, _YEAR_2300 * 1e6, 1e6),
    (_YEAR_2000 * 1e9, _YEAR_2300 * 1e9, 1e9),
)
_COMPACT = re.compile(r"((?:19[7-9]|2\d\d)\d{5})(\d{4})(?:(\d\d)(\d{3}|\d{6}|\d{9}|\.\d+)?)?")
_DOT_NET = re.compile(r"/Date\((\d+)(?:[-+]\d{4})?\)/")  # the number is in UTC whatever follows
_ANY_ORDER = Dates()


def read_time(
    stamp: str | float, dates: Dates = _ANY_ORDER, local: tzinfo | None = None
) -> datetime | float:
    """Unix time as it was written, or else a datetime, which may have no zone.

    Raises ValueError with the value and the cause.
    """
    text = str(stamp).strip()
    if text.startswith("/") and (wrapped := _DOT_NET.fullmatch(text)):
        text = wrapped[1]
    if (number := _number(text)) is not None:
        return number if _unix_second(number) != inf else _compact(text)
    try:
        moment = dates.read(text, local)
    except NotADateError:
        known = "RFC 3339 nor Unix time, nor a date in another known form"
        raise ValueError(f"ts {quoted(text)} is neither {known}") from None
    except ValueError as error:
        raise type(error)(f"ts {error}") from None
    return moment if isinstance(moment, datetime) else datetime.combine(moment, time())


def in_seconds(stamps: list[Any], record: Ints, record_time: Callable[[int], int | None]) -> Array:
    """NaN where there is no time. If all are dates or all Unix time, none takes a Python step."""
    with suppress(TypeError):
        return np.fromiter(map(datetime.timestamp, stamps), np.float64, len(stamps))
    with suppress(TypeError, OverflowError):
        seconds = unix_seconds(np.fromiter(map(float, stamps), np.float64, len(stamps)))
        if np.isfinite(seconds).all():
            return seconds
    pairs = zip(stamps, record.tolist(), strict=True)
    return np.array([_seconds(stamp, index, record_time) for stamp, index in pairs])


def unix_seconds(numbers: Array) -> Array:
    """Infinity for a number that is not Unix time."""
    seconds = np.full(len(numbers), inf)
    least, most = numbers.min(initial=inf), numbers.max(initial=-inf)
    for first, end, unit in _UNIX:
        if first <= least and most < end:
            return numbers / unit
        if least < end and first <= most:
            np.divide(numbers, unit, out=seconds, where=(first <= numbers) & (numbers < end))
    return seconds


def milliseconds(seconds: Array) -> Ints:
    return np.asarray(np.rint(seconds * 1e6).astype(np.int64) // 1000)


def fault(stamp: datetime | float | None) -> str:
    """Why an event with this `ts` has no usable time."""
    if stamp is None:
        return "ts is missing"
    try:
        stamp = stamp if isinstance(stamp, datetime) else read_time(stamp)
    except ValueError as error:
        return str(error)
    return f"ts {stamp} is not between 1970 and 2999"


def _number(text: str) -> float | None:
    if ":" not in text and "_" not in text:
        with suppress(ValueError):
            if isfinite(number := float(text)):
                return number
    return None


def _unix_second(number: float) -> float:
    for first, end, unit in _UNIX:
        if first <= number < end:
            return float(number) / unit
    return inf


def _compact(text: str) -> datetime:
    if match := _COMPACT.fullmatch(text.removesuffix(".0")):
        day, minute, second, fraction = match.groups("")
        with suppress(ValueError):
            return datetime.fromisoformat(f"{day}T{minute}{second or '00'}.{fraction.strip('.')}0")
    raise ValueError(
        f"ts {quoted(text)} is neither a date like 20260304081500 nor a plausible Unix time "
        "in seconds, milliseconds, microseconds or nanoseconds"
    )


def _seconds(
    stamp: datetime | float | None, record: int, record_time: Callable[[int], int | None]
) -> float:
    if isinstance(stamp, datetime):
        return stamp.timestamp()
    if stamp is None:
        millis = record_time(record)
        return nan if millis is None else millis / 1000
    if (second := _unix_second(stamp)) == inf:
        with suppress(ValueError):
            return _compact(str(stamp)).replace(tzinfo=UTC).timestamp()
    return second
