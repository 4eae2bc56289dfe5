"""The coarse plan that runs to the last booked end."""

from dataclasses import dataclass, field

import numpy as np

from adalloc.model.arrays import Array, Flags, Floats, Ints

TODAY, WHOLE_FLIGHT = range(2)  # the spans for which a plan says what becomes of the traffic


def _absent() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class FlightPlan:
    """Its rows are those of `Plan.resources`, in micros or impressions as the limit is."""

    edges: Ints  # when it was made, and then the end of each period

    # By resource.
    is_flight: Flags  # a span, or a total with an end; any other is planned for today only
    planned: Floats  # by edge: its use so far, counted from the start of its flight
    projected: Floats  # its use at the end of its flight, if traffic comes as forecast
    finishes: Flags  # whether that is all of the limit
    price: Floats  # what the last unit of the limit is worth to the whole plan
    later_price: Floats  # what a unit left over today is worth on the days after
    pace: Array  # by period: planned use for each eligible event, against its mean

    # Its busiest period's use, over all its events to come: a surge may be that period come early.
    surge_share: Floats = field(default_factory=_absent)  # format 2 has none

    # The rest is for `status`, and empty in a replay and in formats 1 and 2. By resource:
    expected: Array = field(default_factory=_absent)  # by period: the use that makes `projected`
    low: Floats = field(default_factory=_absent)  # the range of `projected`, as shares of the limit
    high: Floats = field(default_factory=_absent)
    chance: Floats = field(default_factory=_absent)  # of finishing
    # By campaign and span:
    won: Floats = field(default_factory=_absent)  # eligible events
    lost: Array = field(default_factory=_absent)  # by `Cause`
    rivals: Array = field(default_factory=_absent)  # the campaigns that win most of those, or NONE

    @property
    def made_at(self) -> int:
        return int(self.edges[0])

    def planned_by(self, time: Ints | int) -> Floats:
        """Each resource's planned use by one time, or by a time for each."""
        position = np.interp(time, self.edges, np.arange(len(self.edges)))
        period = np.minimum(position.astype(np.int64), len(self.edges) - 2)
        rows = np.arange(len(self.planned))
        before, after = self.planned[rows, period], self.planned[rows, period + 1]
        return np.asarray(before + (after - before) * (position - period))

    def pace_at(self, times: Ints) -> Array:
        """By resource and time."""
        period = np.searchsorted(self.edges[1:-1], times, "right")
        return self.pace[:, period]
