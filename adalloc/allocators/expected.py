"""The optimum of the expected instance, which Devanur et al.'s algorithms take as their input.

It maximises the least, over kinds of profit, of profit / entitlement; with one kind that is just
the most profit. The answer is a feasible allocation a little short of the optimum, which is all
that their section 3.4 asks for. It comes from the softmax-smoothed dual, as in `solver.dual`,
which has no place for several kinds of profit.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import Bounds, minimize

from adalloc.allocators.day import MONEY, WINS, RestOfDay
from adalloc.compiled import compiled
from adalloc.model.arrays import Array, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE

_SMOOTHINGS = (0.1, 0.01)  # an event's temperature, as a share of its best value
_STEPS = 60  # at each smoothing
_NEGLIGIBLE = 14.0  # a share below e^−14 is taken as none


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
        value = used[:, MONEY] + used[:, WINS] * catalog.penalty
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
        owed = self.entitled > 0
        share = ((self.earned + self.profit(wins))[owed] / self.entitled[owed]).min(initial=1)
        return np.asarray(np.maximum(share * self.entitled - self.earned, 0))

    def best_wins(self) -> Floats:
        """By bid: how many events it wins."""
        day, kinds = self.day, len(self.earned)
        weight = day.weight[day.traffic.event] * _fitting(day, day.left > 0)
        if not weight @ day.value > 0:
            return np.zeros(len(weight))
        # The duals are each kind's reward, then the prices of the limits that can be reached.
        offered = day.use(weight)
        binding = offered > day.left
        earned = self.earned * (kinds > 1)
        entitled = self.entitled - self.earned + earned
        constant, total = np.concatenate([earned, day.left[binding]]), entitled.sum()
        # In these units the dual curves about equally in every direction.
        worth = np.maximum(day.use(weight * day.value)[:, WINS], 1)[:, None]
        prices = day.left[binding] * (offered / worth)[binding]
        scale = np.sqrt(total / np.concatenate([np.maximum(entitled, 1), prices]))
        wins = np.empty(len(weight))

        def objective(scaled: Floats, smoothing: float) -> tuple[float, Floats]:
            dual, price = scaled * scale, np.zeros(binding.shape)
            price[binding] = dual[kinds:]
            surplus, profit, use = self._respond(dual[:kinds], price, weight, smoothing, wins)
            # The logarithm stands in for the constraint that rewards × entitlements sum to one.
            promised = dual[:kinds] @ entitled + 1e-9 * total
            slope = (constant + np.concatenate([profit, -use[binding]])) / total
            slope[:kinds] -= entitled / promised
            return (constant @ dual + surplus) / total - math.log(promised / total), slope * scale

        scaled = (np.arange(len(scale)) < kinds) / scale
        options = {"maxfun": _STEPS * (1 if kinds == 1 else 3), "ftol": 1e-8}
        for smoothing in _SMOOTHINGS:
            scaled = minimize(
                objective, scaled, (smoothing,), "L-BFGS-B", True, bounds=Bounds(0), options=options
            ).x
        objective(scaled, _SMOOTHINGS[-1])
        return _cut_to_fit(day, wins)

    def _respond(
        self, reward: Floats, price: Floats, weight: Floats, smoothing: float, wins: Floats
    ) -> tuple[float, Floats, Floats]:
        """Fill `wins`. Returns the smoothed surplus, profit by kind and use by account."""
        penalty, shared = self.day.catalog.penalty, self.day.catalog.advertiser
        members, own = np.flatnonzero(shared != NONE), slice(len(shared))
        terms = reward[self.kind, None] * np.stack([np.ones(len(shared)), penalty], 1) - price[own]
        terms[members] -= price[shared[members]]
        use = np.zeros(price.shape)
        surplus = _softmax(self.day.traffic, weight, penalty, terms, smoothing, wins, use)
        np.add.at(use, shared[members], use[members])
        value = use[own, MONEY] + use[own, WINS] * penalty
        return surplus, np.bincount(self.kind, value, len(reward)).astype(np.float64), use


def _cut_to_fit(day: RestOfDay, wins: Floats) -> Floats:
    """Scale each campaign's wins down until every limit holds."""
    use = day.use(wins)
    share = np.divide(day.left, use, out=np.ones(use.shape), where=use > day.left)
    return wins * _fitting(day, share)


def _fitting(day: RestOfDay, share: Array) -> Floats:
    """By bid: the least of these shares, by account and measure, among those that it draws on."""
    campaign = day.traffic.campaign
    padded = np.concatenate([share, np.ones((1, 2))])
    least = np.minimum(padded[campaign], padded[day.catalog.advertiser[campaign]])
    of_money = np.where(day.traffic.use > 0, least[:, MONEY], 1)
    return np.asarray(np.minimum(of_money, least[:, WINS]))


@compiled
def _softmax(
    batch: Batch,
    weight: Floats,
    penalty: Ints,
    terms: Floats,
    smoothing: float,
    wins: Floats,
    use: Floats,
) -> float:
    """A bid's surplus is its price times its campaign's first term, plus the second."""
    smooth = 0.0
    for event in range(len(batch.time)):
        bids = range(batch.starts[event], batch.starts[event + 1])
        best, top_value, events = 0.0, 1, 0.0
        for bid in bids:
            campaign, price = batch.campaign[bid], batch.use[bid]
            surplus = price * terms[campaign, MONEY] + terms[campaign, WINS]
            wins[bid] = surplus if weight[bid] > 0 else -math.inf
            best, top_value = max(best, wins[bid]), max(top_value, price + penalty[campaign])
            events = max(events, weight[bid])
        temperature = smoothing * top_value
        odds = math.exp(-best / temperature)  # of leaving it unsold
        for bid in bids:
            behind = (best - wins[bid]) / temperature
            wins[bid] = math.exp(-behind) if behind < _NEGLIGIBLE else 0.0
            odds += wins[bid]
        for bid in bids:
            wins[bid] *= events / odds
            use[batch.campaign[bid], MONEY] += wins[bid] * batch.use[bid]
            use[batch.campaign[bid], WINS] += wins[bid]
        smooth += events * (best + temperature * math.log(odds))
    return smooth
