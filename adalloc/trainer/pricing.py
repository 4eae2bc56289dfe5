"""An outlook as an LP, with a column for each campaign and leg, solved a priority tier at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from adalloc.model.arrays import Flags, Floats
from adalloc.model.outlook import Outlook
from adalloc.trainer.dual import Bids, Problem, certify, shares, solve
from adalloc.trainer.incidence import uses_of


class Priced(NamedTuple):
    price: Floats  # by leg, then resource
    share: Floats  # by bid
    gap: float


class Pricing:
    """Prices here are flat: every resource's first leg, then every resource's second."""

    def __init__(self, outlook: Outlook) -> None:
        catalog, batch = outlook.catalog, outlook.traffic
        self._outlook = outlook
        self.event = batch.event
        self.leg = (batch.time[self.event] >= outlook.midnight[batch.campaign]).astype(np.int64)
        self.column = self.leg * len(catalog.ids) + batch.campaign
        self.uses = uses_of(catalog)
        self.problem = Problem(
            parts=[],
            bonus=np.tile(catalog.penalty, 2).astype(np.float64),
            uses=sparse.block_diag([self.uses, self.uses], format="csr"),
            limit=outlook.allowance[catalog.resources].T.ravel(),
        )

    def solve(
        self, weight: Floats, heats: Sequence[float], start: Floats | None, steps: int
    ) -> Priced:
        """Each tier is priced on the traffic and the limits that the tiers above it leave."""
        price, share = np.zeros(len(self.problem.limit)), np.zeros(len(self.column))
        limit, gap = self.problem.limit, 0.0
        for chosen, bids in self._tiers(weight, share):
            problem = replace(self.problem, parts=[bids], limit=limit)
            solution = solve(problem, heats, start, steps)
            share[chosen] *= shares(problem, bids, solution.price, heats[-1])
            # A shared budget that a higher tier exhausts keeps the price which that tier set.
            price = np.maximum(price, np.where((limit > 0) | (price == 0), solution.price, 0))
            limit = np.maximum(self.problem.limit - self.use(weight[self.event] * share), 0)
            gap = max(gap, solution.gap)
        return Priced(price, share, gap)

    def shares(self, price: Floats, heat: float) -> Floats:
        share = np.zeros(len(self.column))
        for chosen, bids in self._tiers(self._outlook.weight, share):
            share[chosen] *= shares(self.problem, bids, price, heat)
        return share

    def value(self, weight: Floats, price: Floats, heat: float) -> float:
        """What fixed prices earn on this traffic, with nothing for what passes a limit."""
        batch = self._outlook.traffic
        bids = Bids(weight, batch.starts, self.column, batch.price)
        return certify(replace(self.problem, parts=[bids]), price, heat).value

    def use(self, wins: Floats, power: int = 1) -> Floats:
        """By leg and resource: the sum over bids of wins × the use of one win, to a power."""
        columns, price = len(self.problem.bonus), self._outlook.traffic.price
        money = np.bincount(self.column, wins * price.astype(np.float64) ** power, columns)
        taken = np.stack([money, np.bincount(self.column, wins, columns)], axis=1)
        return np.asarray(self.problem.uses @ taken.ravel())

    def _tiers(self, weight: Floats, share: Floats) -> Iterator[tuple[Flags | slice, Bids]]:
        """Highest first. Sets a tier's `share` to what is on offer, for the caller to scale."""
        batch, priority = self._outlook.traffic, self._outlook.catalog.priority
        tiers = np.unique(priority)[::-1]
        if len(tiers) <= 1:
            share[:] = 1
            yield slice(None), Bids(weight, batch.starts, self.column, batch.price)
            return
        for tier in tiers:
            unsold = np.maximum(1 - np.bincount(self.event, share, batch.size), 0)
            chosen = priority[batch.campaign] == tier
            share[chosen] = unsold[self.event[chosen]]
            part = batch.keep_bids(chosen)
            yield chosen, Bids(weight * unsold, part.starts, self.column[chosen], part.price)
