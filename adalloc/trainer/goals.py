"""What each campaign is owed over a range of dates, by the rules of `model.due`."""

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.counters import (
    DAILY_COUNTERS,
    IMPRESSIONS,
    IS_TOTAL,
    MONEY,
    TOTAL_COUNTERS,
    UNIT_OF,
    UNITS,
)
from adalloc.model.due import date_bounds, due_between, running_days
from adalloc.model.ledger import TOTAL, Ledger
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import BEGINNING, FOREVER


class Goals(NamedTuple):
    """By campaign. A total with an end is owed whole, and a daily limit on each date it runs."""

    amount: Floats  # 0 if it is owed nothing
    unit: Ints
    is_total: Flags
    days: Ints  # of the range, on which it runs


def goals_of(catalog: Catalog, dates: Sequence[date], budgets: Flags) -> Goals:
    """A campaign marked in `budgets` that has no impression goal has one of spending its budget."""
    count = len(catalog.ids)
    days = running_days(catalog, ((day, True) for day in dates)).days[:count]
    daily, total = catalog.limit[:count, DAILY_COUNTERS], catalog.limit[:count, TOTAL_COUNTERS]
    is_total = (total != NO_LIMIT) & (catalog.flight[:, 1] < FOREVER)[:, None]
    by_days = np.minimum(np.where(daily == NO_LIMIT, 0.0, daily) * days[:, None], total)
    amount = np.where(is_total, total, by_days) * ~catalog.paused[:, None]
    unit = np.where(budgets & (amount[:, IMPRESSIONS] == 0), MONEY, IMPRESSIONS)
    own = np.arange(count), unit
    return Goals(amount[own], unit, is_total[own], days)


def on_schedule(catalog: Catalog, now: int) -> Ledger:
    """As if each flight under way had delivered what was due."""
    account, counter = catalog.resources
    total = IS_TOTAL[counter]
    used = np.zeros((catalog.ledger_rows, UNITS), np.int64)
    used[catalog.row[account[total]], UNIT_OF[counter[total]]] = _due_before(catalog, now)[total]
    return Ledger({TOTAL: used})


def for_one_day(catalog: Catalog, day: date) -> Catalog:
    """With each total that has an end replaced by a daily limit: its part for this date."""
    (account, counter), (dawn, midnight) = catalog.resources, date_bounds(catalog, day)
    due = np.rint(due_between(catalog, _due_before(catalog, dawn), dawn, midnight))
    ends = IS_TOTAL[counter] & (catalog.account_flight[account, 1] < FOREVER)
    limit, daily = catalog.limit.copy(), (account[ends], UNIT_OF[counter[ends]])
    limit[daily] = np.minimum(due[ends], limit[daily])
    limit[account[ends], counter[ends]] = NO_LIMIT
    return catalog.with_limits(limit)


def _due_before(catalog: Catalog, time: Ints | int) -> Floats:
    """By resource: the part of a total that is past; none unless it has a start and an end."""
    account, counter = catalog.resources
    is_dated = (catalog.account_flight != [BEGINNING, FOREVER]).all(axis=1)
    start = np.where(is_dated, catalog.account_flight[:, 0], time)
    due = due_between(catalog, np.zeros(len(account)), start, time)
    return np.asarray(np.rint(due) * IS_TOTAL[counter])
