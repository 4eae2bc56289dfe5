"""Sort events into segments: the groups whose volumes are forecast one by one.

A common set of bidders is a segment, and is an impression type of Lavastida et al. Any other event
goes with its narrowest bidder, so a small campaign's traffic stays apart from the rest even where
hardly two events have the same bidders.
"""

import numpy as np

from adalloc.compiled import compiled
from adalloc.model.arrays import Floats, Ints
from adalloc.trainer.traffic import Traffic, numbered, sums_by

_FEWEST_EVENTS = 10  # sampled, for a set of bidders to be common
_MOST_OF_EACH = 1000  # segments of common sets, and of narrowest bidders


class Segments:
    """Learned from some traffic. Segment 0 has what belongs to no other."""

    def __init__(self, traffic: Traffic, campaigns: int) -> None:
        kinds = traffic.kinds
        kind, first = numbered(kinds)
        events = np.bincount(kind, minlength=len(first))
        largest = np.argsort(-events, kind="stable")[:_MOST_OF_EACH]
        common = largest[events[largest] >= _FEWEST_EVENTS]
        self._kinds = kinds[first[common]]
        self._breadth = sums_by(traffic.batch.campaign, traffic.bid_weight, campaigns)

        is_rare = ~np.isin(kind, common)
        narrowest = _narrowest(traffic.batch.starts, traffic.batch.campaign, self._breadth)
        events = np.bincount(narrowest[is_rare], minlength=campaigns + 1)[:campaigns]
        largest = np.argsort(-events, kind="stable")[:_MOST_OF_EACH]
        leaders = largest[events[largest] > 0]
        self._of_bidder = np.zeros(campaigns + 1, np.int64)
        self._of_bidder[leaders] = 1 + len(common) + np.arange(len(leaders))
        self.count = 1 + len(common) + len(leaders)

    def of(self, traffic: Traffic) -> Ints:
        """Each event's segment."""
        common = len(self._kinds)
        kind = numbered(np.append(self._kinds, traffic.kinds))[0][common:]
        narrowest = _narrowest(traffic.batch.starts, traffic.batch.campaign, self._breadth)
        return np.where(kind < common, 1 + kind, self._of_bidder[narrowest])


@compiled
def _narrowest(starts: Ints, campaign: Ints, breadth: Floats) -> Ints:
    """By event: its bidder with the least traffic, or one past the last campaign if it has none."""
    found = np.empty(len(starts) - 1, np.int64)
    for event in range(len(found)):
        found[event], least = len(breadth), np.inf
        for bid in range(starts[event], starts[event + 1]):
            if breadth[campaign[bid]] < least:
                found[event], least = campaign[bid], breadth[campaign[bid]]
    return found
