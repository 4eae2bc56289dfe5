"""The limits of the flight LP. Each is on one unit of one account, over some of the periods."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from adalloc.allocators.solver.incidence import members_of
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import NONE
from adalloc.model.counters import IS_DAILY, UNIT_OF, UNITS
from adalloc.model.periods import DAY
from adalloc.trainer.flights.forecast import FlightForecast


class Limits(NamedTuple):
    uses: Any  # as in `allocators.solver.dual.Problem`
    amount: Floats
    owner: Ints  # which of those given to `limits_on` it belongs to
    period: Ints  # its first


def limits_on(
    forecast: FlightForecast, account: Ints, unit: Ints, amount: Floats, opens: Flags
) -> Limits:
    """For each account and unit given, a limit starts in every period that `opens` one.

    It has that period's amount, and lasts until the next. An infinite amount is no limit.
    """
    periods = forecast.periods
    number = (opens.cumsum() - 1).reshape(opens.shape)
    owner, first = np.nonzero(opens)
    finite = np.isfinite(amount[opens])
    row = np.where(finite, finite.cumsum() - 1, NONE)[number]
    members = members_of(forecast.catalog)[account].tocoo()
    rows = row[members.row]
    columns = (members.col[:, None] * periods + np.arange(periods)) * UNITS
    columns += unit[members.row, None]
    counts = (rows != NONE) & (forecast.eligible.ravel()[columns] > 0)
    entries = np.ones(counts.sum()), (rows[counts], columns[counts])
    uses = sparse.csr_array(entries, shape=(finite.sum(), forecast.eligible.size))
    return Limits(uses, amount[opens][finite], owner[finite], first[finite])


def booked_limits(forecast: FlightForecast, left: Floats) -> Limits:
    """The catalog's resources, with `left` of each in its present window."""
    catalog, edges = forecast.catalog, forecast.edges
    account, counter = catalog.resources
    start, end = (each[:, None] * 1.0 for each in catalog.window_bounds(int(edges[0])))
    length = np.rint((end - start) / DAY) * DAY
    # A period belongs to the window of its middle. The present one is −1.
    window = np.maximum(((edges[:-1] + edges[1:]) / 2 - end) // length, -1)
    spans = np.maximum(np.rint(np.diff(edges) / length), 1)
    windows = np.where(IS_DAILY[counter, None], _days_on(forecast)[account], spans)
    amount = np.where(window < 0, left[:, None], catalog.limit[account, counter, None] * windows)
    opens = np.diff(window, prepend=-2) > 0
    return limits_on(forecast, account, UNIT_OF[counter], amount, opens)


def _days_on(forecast: FlightForecast) -> Floats:
    """By account and period: on how many days it runs, taking a part of one as one."""
    catalog = forecast.catalog
    weekdays = members_of(catalog) @ catalog.schedule.reshape(-1, 7, 24).any(axis=2).astype(float)
    in_flight = np.diff(np.clip(forecast.edges, *catalog.account_flight.T[:, :, None]))
    return np.asarray(np.maximum(np.rint(in_flight / DAY * (weekdays > 0).mean(1)[:, None]), 1))
