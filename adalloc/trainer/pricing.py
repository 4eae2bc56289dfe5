"""A plan input as an LP, with a column for each campaign and plan day, solved a tier at a time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from adalloc.compiled import compiled
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.plan_input import PlanInput
from adalloc.solver.dual import Bids, Problem, shares, solve
from adalloc.solver.incidence import uses_of
from adalloc.trainer.merging import merged

_MOST_SAVING = 4  # merging buys at most this many times the steps


class Tier(NamedTuple):
    """The campaigns of one priority, with the traffic and the limits that those above leave."""

    chosen: Flags | slice  # its bids among all
    bids: Bids  # each event weighs the share of it that is still unsold
    limit: Floats


class Priced(NamedTuple):
    price: Floats  # by plan day, then resource
    share: Floats  # by bid
    gap: float
    tiers: list[Tier]


class Pricing:
    """Prices here are flat: every resource's first plan day, then every resource's second."""

    def __init__(self, plan_input: PlanInput) -> None:
        catalog, batch = plan_input.catalog, plan_input.traffic
        self._plan_input = plan_input
        self.event = batch.event
        self.plan_day = (batch.time[self.event] >= plan_input.midnight[batch.campaign]).astype(
            np.int64
        )
        self.column = self.plan_day * len(catalog.ids) + batch.campaign
        self.uses = uses_of(catalog)
        self.problem = Problem(
            parts=[],
            bonus=np.tile(catalog.penalty, 2).astype(np.float64),
            uses=sparse.block_diag([self.uses, self.uses], format="csr"),
            limit=plan_input.allowance[catalog.resources].T.ravel(),
        )

    def solve(
        self,
        weight: Floats,
        smoothings: Sequence[float],
        start: Floats | None,
        steps: int,
        inertia: float = 0.0,
    ) -> Priced:
        """`steps` is for each smoothing, and grows where merging like events makes a step cheap."""
        price, share = np.zeros(len(self.problem.limit)), np.zeros(len(self.column))
        gap, tiers = 0.0, list[Tier]()
        for priority in np.unique(self._plan_input.catalog.priority)[::-1]:
            tier = self._tier(priority, weight, share)
            bids = merged(tier.bids._replace(weight=weight * tier.bids.weight))
            problem = replace(self.problem, parts=[bids], limit=tier.limit)
            saving = min(len(self.column) // max(len(bids.price), 1), _MOST_SAVING)
            solution = solve(problem, smoothings, start, steps * max(saving, 1))
            if start is not None:
                damped = solution.price + inertia * (start - solution.price)
                solution = replace(solution, price=np.where(tier.limit > 0, damped, solution.price))
            share[tier.chosen] = self.shares(tier, solution.price, smoothings[-1])
            # A shared budget that a higher tier exhausts keeps the price which that tier set.
            price = np.maximum(price, np.where((tier.limit > 0) | (price == 0), solution.price, 0))
            gap = max(gap, solution.gap)
            tiers.append(tier)
        return Priced(price, share, gap, tiers)

    def shares(self, tier: Tier, price: Floats, smoothing: float) -> Floats:
        """The share of its event that each of a tier's bids takes."""
        unsold = np.repeat(tier.bids.weight, np.diff(tier.bids.starts))
        return unsold * shares(self.problem, tier.bids, price, smoothing)

    def use(self, wins: Floats, power: int = 1) -> Floats:
        """By plan_day and resource: the sum over bids of wins × the use of one win, to a power."""
        price, columns = self._plan_input.traffic.use, len(self.problem.bonus)
        taken = _taken(self.column, price, wins, power, columns)
        return np.asarray(self.problem.uses @ taken.ravel())

    def _tier(self, priority: int, weight: Floats, sold: Floats) -> Tier:
        batch, priorities = self._plan_input.traffic, self._plan_input.catalog.priority
        if (priorities == priority).all():
            bids = Bids(np.ones(batch.size), batch.starts, self.column, batch.use)
            return Tier(slice(None), bids, self.problem.limit)
        chosen = priorities[batch.campaign] == priority
        unsold = np.maximum(1.0 - np.bincount(self.event, sold, batch.size), 0)
        part = batch.keep_bids(chosen)
        limit = np.maximum(self.problem.limit - self.use(weight[self.event] * sold), 0)
        return Tier(chosen, Bids(unsold, part.starts, self.column[chosen], part.use), limit)


@compiled
def _taken(column: Ints, price: Ints, wins: Floats, power: int, columns: int) -> Floats:
    taken = np.zeros((columns, 2))
    for bid, each in enumerate(wins):
        taken[column[bid], 0] += each * float(price[bid]) ** power
        taken[column[bid], 1] += each
    return taken
