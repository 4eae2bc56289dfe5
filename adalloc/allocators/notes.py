"""What `adaptive` counts for each account and day, as columns of `BatchState.notes`."""

import math

from adalloc.model.catalog import Catalog
from adalloc.model.counters import UNITS

CAPPED = 0  # bids stopped by a frequency cap; the sample has no users, so the trainer asks this
VOICE_OWED = 1  # millionths of an impression that a share of voice is behind by
# With no plan: when in its day the account first bid. Workers that write at once give the mean.
FIRST_BID_SUM, FIRST_BID_COUNT = 2, 3


def pages_needed(catalog: Catalog, has_plan: bool) -> int:
    """Each page is a table to read with every batch, so most catalogs with a plan have none."""
    if not has_plan:
        return math.ceil((FIRST_BID_COUNT + 1) / UNITS)
    counts = catalog.capped.any() or catalog.share_of_voice.any()
    return math.ceil((VOICE_OWED + 1) / UNITS) if counts else 0
