"""The rest of the day as a problem for `allocators.solver.dual`, and the allocation of most value
in it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from adalloc.allocators.day import RestOfDay
from adalloc.allocators.solver.dual import Bids, Problem, shares, solve
from adalloc.allocators.solver.incidence import members_of
from adalloc.model.arrays import Floats
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS

COARSE, SMOOTHING = 0.1, 0.01  # an event's temperature as a share of its best value: first, last
STEPS = 60  # at each smoothing
MOST_EVENTS = 16_384  # that are worth solving on


class Optimum(NamedTuple):
    """A bid's surplus is its value × its kind's reward, less the price of all that it uses."""

    wins: Floats  # by bid: how many events it wins
    price: Floats  # by account and unit
    reward: Floats  # by kind


class DayProgram:
    """An LP with a column for each campaign, and a row for each finite cell of `RestOfDay.left`."""

    def __init__(self, day: RestOfDay, scale: Floats) -> None:
        """`scale` multiplies each campaign's money, and is equal among an advertiser's."""
        batch, members = day.traffic, members_of(day.catalog)
        self._day, self._limited = day, np.isfinite(day.left)
        self._scale = np.ones(day.left.shape)
        self._scale[:, MONEY] = np.maximum(members @ scale / np.maximum(members.sum(axis=1), 1), 1)
        price = np.rint(batch.use * scale[batch.campaign]).astype(np.int64)
        self._bids = Bids(day.weight, batch.starts, batch.campaign, price)
        by_unit = sparse.csr_array(sparse.kron(members, sparse.eye_array(UNITS)))
        uses = by_unit[np.flatnonzero(self._limited)]
        uses.eliminate_zeros()
        limit = (day.left * self._scale)[self._limited]
        self.problem = Problem([self._bids], day.catalog.penalty * scale, uses, limit)

    def wins(self, problem: Problem, price: Floats, smoothing: float) -> Floats:
        """By bid: the events that it wins at these prices, within every limit."""
        share, day = shares(problem, self._bids, price, smoothing), self._day
        return cut_to_fit(day, share * day.weight[day.traffic.event])

    def by_account(self, price: Floats) -> Floats:
        """The rows' prices by account and unit, for money that is not scaled."""
        table = np.zeros(self._limited.shape)
        table[self._limited] = price
        return table * self._scale


def most_value(day: RestOfDay, smoothing: float = SMOOTHING) -> Optimum:
    program = DayProgram(day, np.ones(len(day.catalog.ids)))
    price = solve(program.problem, (max(COARSE, smoothing), smoothing), steps=STEPS).price
    wins = program.wins(program.problem, price, smoothing)
    return Optimum(wins, program.by_account(price), np.ones(1))


def cut_to_fit(day: RestOfDay, wins: Floats) -> Floats:
    """Scale each campaign's wins down until every limit holds."""
    use, campaign = day.use(wins), day.traffic.campaign
    share = np.divide(day.left, use, out=np.ones(use.shape), where=use > day.left)
    padded = np.concatenate([share, np.ones((1, UNITS))])  # the row of no advertiser
    least = np.minimum(padded[campaign], padded[day.catalog.advertiser[campaign]])
    of_money = np.where(day.traffic.use > 0, least[:, MONEY], 1)
    return np.asarray(wins * np.minimum(of_money, least[:, IMPRESSIONS]))
