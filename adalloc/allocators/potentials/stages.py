"""The stages of Devanur et al.'s Algorithm 2, and its line 4: the optimum of the stage before.

The paper counts requests and solves as each stage ends. Here a stage ends at the time when that
count is expected, and each plan solves on the trainer's sample of today. Until a stage has begun,
the latest requests stand in for the stage before it.
"""

from dataclasses import replace

import numpy as np

from adalloc.allocators.day import RestOfDay
from adalloc.allocators.potentials.expected import ExpectedInstance
from adalloc.allocators.potentials.tables import stage_shares
from adalloc.model.arrays import Floats, Ints
from adalloc.model.periods import DAY
from adalloc.model.plan_input import PlanInput


class Stages:
    """The first is the one that is only watched."""

    def __init__(self, plan_input: PlanInput, epsilon: float) -> None:
        coming = RestOfDay.of(plan_input)
        day_start = int(plan_input.catalog.day_bounds(plan_input.now)[0].min())
        traffic, weight = plan_input.seen(day_start)
        self.seen = _in_order(replace(coming, traffic=traffic, weight=weight))
        self.requests = max(
            requests_in_a_day(plan_input, coming), self.seen.requests + coming.requests
        )
        self._gone = self.requests - coming.requests
        self._ends = stage_shares(epsilon) * self.requests
        self.edges = self._edges(_in_order(coming), plan_input.midnight.min())

    def profit_before(self, kind: Ints) -> Floats:
        """By kind and stage: the optimum of the stage before, for one request; 0 if unseen."""
        profit = np.zeros((kind.max() + 1, len(self._ends)))
        current = int(np.searchsorted(self._ends[:-1], self._gone, "right"))
        # Stages after the next keep its estimate: a newer plan comes before they begin.
        for stage in range(max(current, 1), min(current + 2, len(self._ends))):
            profit[:, stage:] = self._optimum(self._requests_before(stage), kind)[:, None]
        return profit

    def _requests_before(self, stage: int) -> RestOfDay:
        length = np.diff(self._ends, prepend=0)[stage - 1]
        end = min(self._ends[stage - 1], self._gone)
        place = self._gone - self.seen.requests + self.seen.weight.cumsum() - self.seen.weight / 2
        return self.seen.take(np.flatnonzero((end - length < place) & (place <= end)))

    def _optimum(self, part: RestOfDay, kind: Ints) -> Floats:
        """By kind, for one request, with every capacity cut to the part's share of the day."""
        if not part.requests:
            return np.zeros(kind.max() + 1)
        capacity = (part.used + part.left) * part.requests / self.requests
        instance = ExpectedInstance.of(replace(part, used=0 * part.used, left=capacity), kind)
        return instance.assured(instance.best().wins) / part.requests

    def _edges(self, coming: RestOfDay, midnight: int) -> Ints:
        """The times between stages. One that is over ended before anything a worker may see."""
        ends, times = self._ends[:-1], np.append(coming.traffic.time, midnight)
        first = np.searchsorted(self._gone + coming.weight.cumsum(), ends, "right")
        return np.where(ends > self._gone, times[first], 0)


def requests_in_a_day(plan_input: PlanInput, day: RestOfDay) -> float:
    """The paper's m. Tomorrow's early hours stand in for those that are past."""
    within = plan_input.traffic.time < plan_input.now + DAY
    return max(float(plan_input.weight[within].sum()), day.requests, 1)


def _in_order(day: RestOfDay) -> RestOfDay:
    return day.take(np.argsort(day.traffic.time, kind="stable"))
