"""What the trainer expects of the coming hours, as the input to any way of planning them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.batch import Batch, concatenate
from adalloc.model.catalog import Catalog
from adalloc.model.counters import IMPRESSIONS, UNIT_OF


@dataclass(frozen=True)
class PlanInput:
    """Weighted traffic from `now` to the end of a plan's horizon, and the limits it may use."""

    catalog: Catalog
    now: int
    traffic: Batch  # in bucket order, holding only the bids that will be eligible
    weight: Floats  # how many coming events each one stands for
    midnight: Ints  # by account: the end of its local day, and so of the first plan day
    used: Ints  # by account and counter
    # By account, counter and plan day: what may be used, or inf. A total is spread over its flight.
    allowance: Floats
    # The sample of the events since a time, as `traffic` and `weight` are of those to come.
    seen: Callable[[int], tuple[Batch, Floats]] = lambda _since: (concatenate([]), np.zeros(0))

    @cached_property
    def reserve(self) -> Floats:
        """By resource and plan day: the part of the limit that is kept for after it."""
        resources = self.catalog.resources
        limit, allowance = self.catalog.limit[resources], self.allowance[resources]
        of_total = (limit - self.used[resources])[:, None] - allowance.cumsum(axis=1)
        of_daily = np.stack([np.zeros(len(limit)), limit - allowance[:, 1]], axis=1)
        reserve = np.where(self.renews[:, None], of_daily, of_total)
        return np.where(reserve >= 1, reserve, 0.0)

    @property
    def renews(self) -> Flags:
        """By resource: whether its window ends with the first plan day."""
        midnight = self.midnight[self.catalog.resources[0]]
        return np.asarray(self.catalog.window_bounds(self.now)[1] <= midnight)

    @property
    def due_today(self) -> Flags:
        """By resource: whether it is an impression goal of which nothing is kept for later."""
        counted = UNIT_OF[self.catalog.resources[1]] == IMPRESSIONS
        return np.asarray(counted & (self.reserve[:, 0] == 0))
