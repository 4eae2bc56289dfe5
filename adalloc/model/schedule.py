"""The hours of the week in which campaigns run."""

from collections.abc import Sequence

import numpy as np

from adalloc.model.arrays import Flags
from adalloc.model.campaign import Targeting


def hours_of_the_week(targetings: Sequence[Targeting]) -> Flags:
    """For each: whether it allows each local hour, from Monday 00:00."""
    runs = np.ones((len(targetings), 7, 24), np.bool_)
    for at, each in enumerate(targetings):
        if each.weekdays:
            runs[at, [day not in each.weekdays for day in range(7)]] = False
        if each.hours:
            runs[at, :, [hour not in each.hours for hour in range(24)]] = False
    return runs.reshape(-1, 7 * 24)
