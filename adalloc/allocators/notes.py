"""What `adaptive` counts for each account and day, as columns of `BatchState.notes`."""

import math

from adalloc.model.counters import UNITS

CAPPED = 0  # bids stopped by a frequency cap; the sample has no users, so the trainer asks this
# Its eligible bids, by which steering tells a surge. A share of voice is not steered, and has in
# their place the millionths of an impression that it is behind by.
BIDS = VOICE_OWED = 1
# With no plan: when in its day the account first bid. Workers that write at once give the mean.
FIRST_BID_SUM, FIRST_BID_COUNT = 2, 3


def pages_needed(has_plan: bool) -> int:
    """Each page is a table to read with every batch."""
    return math.ceil(((BIDS if has_plan else FIRST_BID_COUNT) + 1) / UNITS)
