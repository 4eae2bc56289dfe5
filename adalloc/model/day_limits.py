"""What each limit allows in one UTC day, which is the period of the live ratio."""

from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Floats
from adalloc.model.catalog import Catalog
from adalloc.model.counters import DAILY_COUNTERS, IS_DAILY, TOTAL_COUNTERS, UNIT_OF
from adalloc.model.due import due_between
from adalloc.model.ledger import TOTAL, Ledger
from adalloc.model.periods import DAY
from adalloc.model.plan import Plan


class DayLimits(NamedTuple):
    """By resource of a catalog, for one UTC day."""

    allowance: Floats  # a daily limit, or the day's part of a total
    taken: Floats


def day_limits(
    catalog: Catalog, plan: Plan | None, ledger: Ledger, opening: Ledger | None, now: int, day: int
) -> DayLimits:
    """`opening` has the totals from before the day's first event; None if that is still to come."""
    account, counter = catalog.resources
    used = ledger.used(catalog, now)
    taken = np.zeros_like(used[:, TOTAL_COUNTERS])
    if opening is not None:
        taken = used[:, TOTAL_COUNTERS] - opening.table(TOTAL, catalog.ledger_rows)[catalog.row]
    if day == now // DAY:  # the date's own table is exact, and survives a rebuild
        in_utc = np.array([zone == "UTC" for zone in catalog.zones], np.bool_)[catalog.zone]
        taken = np.where(in_utc[:, None], used[:, DAILY_COUNTERS], taken)
    taken = taken[account, UNIT_OF[counter]]
    before = np.where(IS_DAILY[counter], 0, np.maximum(used[account, counter] - taken, 0))
    planned = (plan.flights, plan.resource_rows(catalog)) if plan else ()
    allowance = due_between(catalog, before, day * DAY, (day + 1) * DAY, *planned)
    return DayLimits(allowance, taken.astype(np.float64))
