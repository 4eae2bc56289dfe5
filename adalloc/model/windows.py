"""The periods for which a limit holds, on its account's own calendar."""

from calendar import monthrange
from collections.abc import Callable, Sequence
from datetime import date, timedelta

import numpy as np

from adalloc.model.arrays import Ints
from adalloc.model.periods import BEGINNING, FOREVER, local_date, span_of

DAY_WINDOW, FOR_EVER = "day", "total"


def _week(day: date) -> tuple[date, date]:
    monday = day - timedelta(day.weekday())
    return monday, monday + timedelta(6)


def _month(day: date) -> tuple[date, date]:
    return day.replace(day=1), day.replace(day=monthrange(day.year, day.month)[1])


# A span is a window of several whole days. Each function gives the first and the last of them. The
# ledger must keep as many dates as the longest has: see `DAYS_KEPT`.
SPANS: dict[str, Callable[[date], tuple[date, date]]] = {"week": _week, "month": _month}


def dates_of(window: str, day: date) -> tuple[date, date]:
    """The first and the last date of the day or the span that this date is in."""
    return (day, day) if window == DAY_WINDOW else SPANS[window](day)


def bounds_by_zone(window: str, time: int, zones: Sequence[str]) -> Ints:
    """Of the window that holds this time: a row of starts and a row of ends."""
    bounds = [(BEGINNING, FOREVER)] * len(zones)
    if window != FOR_EVER:
        bounds = [span_of(*dates_of(window, local_date(time, zone)), zone) for zone in zones]
    return np.array(bounds, np.int64).reshape(-1, 2).T
