"""What `adaptive` counts for each account and day, as columns of `BatchState.notes`.

A share of voice is served from these counts, ahead of the rest of its tier.
"""

import math

from adalloc.allocators.award import DECLINED, BatchState
from adalloc.compiled import compiled_in_place
from adalloc.model.counters import UNITS

_WHOLE = 1_000_000  # parts of an impression
_FIRST = 1e15  # above the score of any bid
CAPPED = 0  # bids stopped by a frequency cap; the sample has no users, so the trainer asks this
# Its eligible bids, by which steering tells a surge. A share of voice is not steered, and has in
# their place the millionths of an impression that it is behind by.
BIDS = VOICE_OWED = 1
# With no plan: when in its day the account first bid. Workers that write at once give the mean.
FIRST_BID_SUM, FIRST_BID_COUNT = 2, 3


def pages_needed(has_plan: bool) -> int:
    """Each page is a table to read with every batch."""
    return math.ceil(((BIDS if has_plan else FIRST_BID_COUNT) + 1) / UNITS)


@compiled_in_place
def count_bid(state: BatchState, campaign: int, share: float) -> None:
    state.notes[campaign, VOICE_OWED] += round(share * _WHOLE)


@compiled_in_place
def voice_score(state: BatchState, campaign: int, share: float) -> float:
    """Of those whose turn it is, the one that has waited longest wins."""
    owed = state.notes[campaign, VOICE_OWED] / _WHOLE
    return _FIRST + owed / share if owed >= 0.5 else DECLINED


@compiled_in_place
def count_win(state: BatchState, campaign: int) -> None:
    state.notes[campaign, VOICE_OWED] -= _WHOLE
