"""What each campaign is owed over a range of dates."""

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.counters import DAILY_COUNTERS, IMPRESSIONS, MONEY, TOTAL_COUNTERS
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import FOREVER, day_end, day_start


class Goals(NamedTuple):
    """By campaign. A total with an end is owed whole, and a daily limit on each date it runs."""

    amount: Floats  # 0 if it is owed nothing
    unit: Ints
    is_total: Flags
    days: Ints  # of the range, on which it runs


def goals_of(catalog: Catalog, dates: Sequence[date], budgets: Flags) -> Goals:
    """A campaign marked in `budgets` that has no impression goal has one of spending its budget."""
    count, (start, end) = len(catalog.ids), catalog.flight.T
    zone = catalog.zone[:count]
    weekdays = np.asarray(catalog.schedule.reshape(-1, 7, 24).any(axis=2))
    days = np.zeros(count, np.int64)
    for day in dates:
        bounds = [(day_start(day, each), day_end(day, each)) for each in catalog.zones]
        dawn, midnight = np.array(bounds)[zone].T
        days += (start < midnight) & (dawn < end) & weekdays[:, day.weekday()] & ~catalog.paused

    daily, total = catalog.limit[:count, DAILY_COUNTERS], catalog.limit[:count, TOTAL_COUNTERS]
    is_total = (total != NO_LIMIT) & (end < FOREVER)[:, None]
    by_days = np.minimum(np.where(daily == NO_LIMIT, 0.0, daily) * days[:, None], total)
    amount = np.where(is_total, total, by_days) * ~catalog.paused[:, None]
    unit = np.where(budgets & (amount[:, IMPRESSIONS] == 0), MONEY, IMPRESSIONS)
    own = np.arange(count), unit
    return Goals(amount[own], unit, is_total[own], days)
