"""The optimum of the expected instance, which Devanur et al.'s algorithms take as their input.

It maximises the least, over kinds of profit, of profit / entitlement; with one kind that is just
the most profit. The answer is a feasible allocation a little short of the optimum, which is all
that their section 3.4 asks for. It comes from `allocators.solver.dual`.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from adalloc.allocators.day import RestOfDay
from adalloc.allocators.day_optimum import (
    COARSE,
    SMOOTHING,
    STEPS,
    DayProgram,
    Optimum,
    cut_to_fit,
    most_value,
)
from adalloc.allocators.solver.dual import Problem, solve
from adalloc.model.arrays import Array, Floats, Ints
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS

_MOST_TARGETS = 12  # shares that are tried in the search for the max-min one
_TOLERANCE = 0.005  # of that share


@dataclass(frozen=True)
class ExpectedInstance:
    day: RestOfDay
    kind: Ints  # by campaign
    # By kind.
    earned: Floats  # so far today
    entitled: Floats  # that, and what its limits would buy of the coming traffic with no rivals

    @classmethod
    def of(cls, day: RestOfDay, kind: Ints) -> Self:
        """`kind` is by account."""
        catalog, kinds = day.catalog, kind.max() + 1
        used, kind = day.used[: len(catalog.ids)], kind[: len(catalog.ids)]
        value = used[:, MONEY] + used[:, IMPRESSIONS] * catalog.penalty
        earned = np.bincount(kind, value, kinds).astype(np.float64)
        alone = cut_to_fit(day, day.weight[day.traffic.event])
        return cls(day, kind, earned, earned + cls(day, kind, earned, earned).profit(alone))

    def part(self, events: Array) -> Self:
        """Some of the events, with their share of every limit and entitlement."""
        day = self.day.take(events)
        share = day.requests / self.day.requests
        day = replace(day, left=day.left * share)
        return replace(self, day=day, earned=self.earned * share, entitled=self.entitled * share)

    def profit(self, wins: Floats) -> Floats:
        """By kind, if each bid won this many times."""
        kind = self.kind[self.day.traffic.campaign]
        return np.bincount(kind, wins * self.day.value, len(self.earned)).astype(np.float64)

    def assured(self, wins: Floats) -> Floats:
        """By kind: the profit that brings it to the least share that these wins leave any kind."""
        return self._owed(self._least_share(wins))

    def best(self) -> Optimum:
        return self._fairest() if len(self.earned) > 1 else most_value(self.day)

    def _fairest(self) -> Optimum:
        """Cap every kind's profit at one target share, and lower that until all of them reach it.

        A solution's prices say by how much: they weigh the kinds that fall short, and no allocation
        gives those kinds more than this one does. The step is Newton's, or `_TOLERANCE` if more.
        """
        scale = self._equalising_scale()
        program = DayProgram(self.day, scale[self.kind])
        problem, limits = program.problem, program.problem.limit
        uses = sparse.vstack([problem.uses, self._profit_rows(problem)], format="csr")
        target, price, tried = 1.0, None, list[Optimum]()
        for _ in range(_MOST_TARGETS):
            owed = self._owed(target)
            problem = replace(problem, uses=uses, limit=np.append(limits, owed * scale))
            price = solve(problem, (COARSE, SMOOTHING)[bool(tried) :], price, STEPS).price
            reward = scale * np.maximum(1 - price[len(limits) :], 0) * (owed > 0)
            wins = program.wins(problem, price, SMOOTHING)
            tried.append(Optimum(wins, program.by_account(price[: len(limits)]), reward))
            if self._least_share(wins) >= (1 - _TOLERANCE) * target or not reward.any():
                break
            missing = reward @ np.maximum(owed - self.profit(wins), 0)
            target -= max(float(missing / (reward @ self.entitled)), _TOLERANCE * target)
        return max(tried, key=lambda each: self._least_share(each.wins))

    def _equalising_scale(self) -> Floats:
        """By kind: what brings its mean bid to the highest, so that smoothing treats all alike."""
        kind, kinds = self.kind[self.day.traffic.campaign], len(self.earned)
        bids = np.maximum(np.bincount(kind, minlength=kinds), 1)
        mean = np.maximum(np.bincount(kind, self.day.value, kinds) / bids, 1)
        return np.asarray(mean.max() / mean)

    def _profit_rows(self, problem: Problem) -> sparse.csr_array:
        """Rows of `Problem.uses` that add up each kind's profit."""
        worth = np.ones((len(self.kind), UNITS))
        worth[:, IMPRESSIONS] = problem.bonus
        cells = np.repeat(self.kind, UNITS), np.arange(worth.size)
        rows = sparse.csr_array((worth.ravel(), cells), shape=(len(self.earned), worth.size))
        rows.eliminate_zeros()
        return rows

    def _least_share(self, wins: Floats) -> float:
        owed = self.entitled > 0
        return float(((self.earned + self.profit(wins))[owed] / self.entitled[owed]).min(initial=1))

    def _owed(self, share: float) -> Floats:
        return np.asarray(np.maximum(share * self.entitled - self.earned, 0))
