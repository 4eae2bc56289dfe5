"""The optimum of the expected instance, which Devanur et al.'s algorithms take as their input.

It maximises the least, over kinds of profit, of profit / entitlement; with one kind that is just
the most profit. The answer is a feasible allocation a little short of the optimum, which is all
that their section 3.4 asks for. It comes from `solver.dual`.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from adalloc.allocators.day import RestOfDay
from adalloc.model.arrays import Array, Floats, Ints
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS
from adalloc.solver.dual import Bids, Problem, shares, solve
from adalloc.solver.incidence import members_of

_SMOOTHINGS = (0.1, 0.01)  # an event's temperature, as a share of its best value
_STEPS = 60  # at each smoothing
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
        alone = _cut_to_fit(day, day.weight[day.traffic.event])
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

    def best_wins(self) -> Floats:
        """By bid: how many events it wins."""
        if len(self.earned) > 1:
            return self._fairest_wins()
        bids, problem = problem_of(self.day)
        return self._wins_at(bids, problem, solve(problem, _SMOOTHINGS, steps=_STEPS).price)

    def _fairest_wins(self) -> Floats:
        """Cap every kind's profit at one target share, and lower that until all of them reach it.

        A solution's prices say by how much: they weigh the kinds that fall short, and no allocation
        gives those kinds more than this one does. The step is Newton's, or `_TOLERANCE` if more.
        """
        scale, kinds = self._equalising_scale(), len(self.earned)
        bids, problem = problem_of(self.day, scale[self.kind])
        limits, uses = problem.limit, sparse.vstack([problem.uses, self._profit_rows(problem)])
        target, price, tried = 1.0, None, []
        for _ in range(_MOST_TARGETS):
            owed = self._owed(target)
            problem = replace(problem, uses=uses.tocsr(), limit=np.append(limits, owed * scale))
            price = solve(problem, _SMOOTHINGS[bool(tried) :], price, _STEPS).price
            tried.append(wins := self._wins_at(bids, problem, price))
            weight = scale * np.maximum(1 - price[-kinds:], 0) * (owed > 0)
            if self._least_share(wins) >= (1 - _TOLERANCE) * target or not weight.any():
                break
            missing = weight @ np.maximum(owed - self.profit(wins), 0)
            target -= max(missing / (weight @ self.entitled), _TOLERANCE * target)
        return max(tried, key=self._least_share)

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

    def _wins_at(self, bids: Bids, problem: Problem, price: Floats) -> Floats:
        share = shares(problem, bids, price, _SMOOTHINGS[-1])
        return _cut_to_fit(self.day, share * self.day.weight[self.day.traffic.event])

    def _least_share(self, wins: Floats) -> float:
        owed = self.entitled > 0
        return float(((self.earned + self.profit(wins))[owed] / self.entitled[owed]).min(initial=1))

    def _owed(self, share: float) -> Floats:
        return np.asarray(np.maximum(share * self.entitled - self.earned, 0))


def problem_of(day: RestOfDay, scale: Floats | None = None) -> tuple[Bids, Problem]:
    """The day's LP, with a column for each campaign and a row for each finite cell of `left`.

    `scale` multiplies each campaign's money, and is equal among an advertiser's campaigns.
    """
    batch, members, left = day.traffic, members_of(day.catalog), day.left.copy()
    price, penalty = batch.use, day.catalog.penalty.astype(np.float64)
    if scale is not None:
        price, penalty = np.rint(price * scale[batch.campaign]).astype(np.int64), penalty * scale
        left[:, MONEY] *= np.maximum(members @ scale / np.maximum(members.sum(axis=1), 1), 1)
    limited = np.flatnonzero(np.isfinite(left))
    uses = sparse.csr_array(sparse.kron(members, sparse.eye_array(UNITS)))[limited]
    uses.eliminate_zeros()
    bids = Bids(day.weight, batch.starts, batch.campaign, price)
    return bids, Problem([bids], penalty, uses, left.ravel()[limited])


def _cut_to_fit(day: RestOfDay, wins: Floats) -> Floats:
    """Scale each campaign's wins down until every limit holds."""
    use, campaign = day.use(wins), day.traffic.campaign
    share = np.divide(day.left, use, out=np.ones(use.shape), where=use > day.left)
    padded = np.concatenate([share, np.ones((1, UNITS))])  # the row of no advertiser
    least = np.minimum(padded[campaign], padded[day.catalog.advertiser[campaign]])
    of_money = np.where(day.traffic.use > 0, least[:, MONEY], 1)
    return np.asarray(wins * np.minimum(of_money, least[:, IMPRESSIONS]))
