"""The periods of a flight plan, which lengthen with distance."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from adalloc.model.arrays import Flags, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.counters import IS_DAILY
from adalloc.model.periods import DAY, FOREVER, HOUR, day_start, local_date

LONGEST = 3650 * DAY  # a flight that ends later is planned as if it ended then
_SINGLE_HOURS, _HOURS_A_PERIOD = 3, 3
# Days from today on which a period ends. Beyond a fortnight they hold whole weeks.
_DAYS = np.append(np.arange(1, 15), 7 * np.array([3, 4, 5, 7, 9, 13, 17, 26, 39, 52, 104, 260]))


def is_flight(catalog: Catalog, now: int) -> Flags:
    """By resource: whether it is for more than a day, and has an end to be spread up to."""
    return np.asarray(
        ~IS_DAILY[catalog.resources[1]] & (catalog.resource_flight(now)[1] != FOREVER)
    )


def edges_from(catalog: Catalog, now: int, also: Sequence[int] = ()) -> Ints:
    """`now`, and the end of each period up to the last end of a flight, or of the edges `also`.

    Today is cut into hours, and the end of every present window is an edge. Later days are those of
    the zone that most accounts are in.
    """
    midnights, renewals = np.unique(catalog.day_bounds(now)[1]), catalog.window_bounds(now)[1]
    ends = catalog.resource_flight(now)[1][is_flight(catalog, now)]
    until = max(min(int(ends.max(initial=now)), now + LONGEST), int(midnights[-1]), *also)

    hours = np.arange(now // HOUR + 1, midnights[-1] // HOUR + 1)
    hours = hours[(hours <= now // HOUR + _SINGLE_HOURS) | (hours % _HOURS_A_PERIOD == 0)]
    zone = catalog.main_zone
    today = local_date(now, zone)
    days = [day_start(today + timedelta(days), zone) for days in _DAYS.tolist()]
    edges = np.unique(
        np.concatenate([[now, until, *also], hours * HOUR, midnights, renewals, days])
    )
    return np.asarray(edges[(now <= edges) & (edges <= until)], np.int64)
