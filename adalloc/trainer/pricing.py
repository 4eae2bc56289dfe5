"""A plan input as an LP for each priority, with a column for each campaign and plan day."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from adalloc.allocators.adaptive.steering import lowest_prices
from adalloc.allocators.adaptive.tiers import (
    by_account,
    has_auction,
    of_campaigns,
    rank_tiers,
    standing_of,
    tier_at,
)
from adalloc.allocators.solver.dual import (
    SMOOTHINGS,
    Bids,
    Problem,
    amounts,
    shares,
    solve,
    surpluses,
)
from adalloc.allocators.solver.equilibrium import Bidders, Lots, equilibrium, payments
from adalloc.allocators.solver.incidence import members_of, uses_of
from adalloc.engine.chances import slots_of
from adalloc.engine.slots import rivalries
from adalloc.model.arrays import Flags, Floats
from adalloc.model.catalog import Catalog
from adalloc.model.columns import FIXED
from adalloc.model.counters import MONEY, UNIT_OF
from adalloc.model.flight_plan import FlightPlan
from adalloc.model.plan_input import PlanInput
from adalloc.trainer.caution import share_at_risk
from adalloc.trainer.forecasting.forecast import Forecast
from adalloc.trainer.traffic import merged, share_of, sums_by

_STEPS = 10  # of the solver at each smoothing; the next round carries on from where it stops
_CHEAP_STEPS = 3  # times as many, at most, for auctions or where merging has made a step cheap
_TOLERANCE = 0.02  # of the bound; smoothing and lowest prices move it by less
_WIDE_SMOOTHING = 0.05
_ELASTICITY = 6  # a bid that is 1% higher is taken to spend so many percent more
_LEAST_MULTIPLIER = 0.001


class Tier(NamedTuple):
    """One priority's problem, on the traffic and the limits that those above it leave.

    The tiers below take part, at their lesser importance, so that it displaces them least.
    """

    members: Flags  # by campaign
    chosen: Flags | slice  # the bids that take part, among all
    bids: Bids  # each event weighs the share of it that is still unsold
    problem: Problem
    importance: Floats  # by resource: the problem's prices over the plan's
    is_auction: bool


class Priced(NamedTuple):
    price: Floats  # by plan day, then resource
    share: Floats  # by bid
    gap: float
    tiers: list[Tier]


class Pricing:
    """Prices here are flat: every resource's first plan day, then every resource's second."""

    def __init__(
        self, plan_input: PlanInput, flights: FlightPlan, forecast: Forecast, outside: int = 0
    ) -> None:
        """`outside` is the priority at which outside demand competes."""
        self._catalog, self._batch = catalog, batch = plan_input.catalog, plan_input.traffic
        self._event, self._outside = batch.event, outside
        tomorrow = batch.time[self._event] >= plan_input.midnight[batch.campaign]
        column = tomorrow * len(catalog.ids) + batch.campaign
        # Its prices are what a win uses, which `solve` settles for auctions.
        self.bids = Bids(plan_input.weight, batch.starts, column, batch.use)
        limit = plan_input.allowance[catalog.resources]
        self.need = self._need(limit[:, 0])
        self.at_risk = share_at_risk(plan_input, forecast, self.need[: len(catalog.ids)])
        limit[:, 0] /= 1 - self.at_risk  # so that it finishes on the traffic that it can count on
        self._only_bids = catalog.only_bids[catalog.resources[0]]
        lowest = lowest_prices(flights, plan_input.reserve).T * ~self._only_bids
        self._limit, self._lowest, self.ranking = limit.T.ravel(), lowest.ravel(), self._ranking()

    def _ranking(self) -> Floats:
        catalog, batch = self._catalog, self._batch
        competes = (catalog.share_of_voice == 0)[batch.campaign] * 1.0
        offered = amounts(self.bids._replace(column=batch.campaign), competes, len(catalog.ids))
        offers = batch.passback[batch.passback > 0]
        mean_offer = offers.sum() / max(len(offers), 1)
        # Each tier is solved on its own scale, so importance has only to stay finite.
        return rank_tiers(catalog, offered, 1e100, mean_offer, self._outside)

    def _need(self, allowance: Floats) -> Floats:
        """By account: the share of today's eligible traffic that its tightest limit covers."""
        catalog, need = self._catalog, np.ones(len(self._catalog.accounts))
        offered = self._use(np.ones(len(self._event)))[: len(allowance)] + 1e-9
        np.minimum.at(need, catalog.resources[0], share_of(allowance, offered))
        members = members_of(catalog).tocoo()
        np.minimum.at(need, members.col, need[members.row])
        voiced = np.flatnonzero(catalog.share_of_voice)
        need[voiced] = np.minimum(need[voiced], catalog.share_of_voice[voiced])
        return need

    def solve(self, start: Floats | None, steps: int = _STEPS) -> Priced:
        """From the last plan's prices it needs only the last smoothing."""
        smoothings = SMOOTHINGS if start is None else SMOOTHINGS[-1:]
        price, share = np.zeros(len(self._limit)), np.zeros(len(self._event))
        gap, tiers = 0.0, list[Tier]()
        for priority in np.unique(self._catalog.priority)[::-1].tolist():
            self._give_voices(priority, share)
            tiers.append(tier := self._tier(priority, share))
            sell = self._hold_auctions if tier.is_auction else self._allocate
            scaled = None if start is None else start * tier.importance
            found, taken, tier_gap = sell(tier, smoothings, scaled, steps)
            found = found / tier.importance
            share[tier.chosen] = taken * tier.members[self._batch.campaign[tier.chosen]]
            # A shared budget that a higher tier exhausts keeps the price which that tier set.
            is_set = self._resources_of(tier.members) & ((tier.problem.limit > 0) | (price == 0))
            price, gap = np.maximum(price, found * is_set), max(gap, tier_gap)
        return Priced(price, share, gap, tiers)

    def _resources_of(self, campaigns: Flags) -> Flags:
        return np.tile((members_of(self._catalog) @ campaigns)[self._catalog.resources[0]] > 0, 2)

    def _allocate(
        self, tier: Tier, smoothings: Sequence[float], start: Floats | None, steps: int
    ) -> tuple[Floats, Floats, float]:
        """The prices, the share of its event that each of the tier's bids takes, and the gap."""
        bids = merged(tier.bids._replace(weight=self.bids.weight * tier.bids.weight))
        saving = min(len(self._event) // max(len(bids.price), 1), _CHEAP_STEPS)
        problem = replace(tier.problem, parts=[bids])
        found = solve(problem, smoothings, start, steps * max(saving, 1))
        return found.price, self._shares(tier, found.price, smoothings[-1]), found.gap

    def _hold_auctions(
        self, tier: Tier, smoothings: Sequence[float], start: Floats | None, steps: int
    ) -> tuple[Floats, Floats, float]:
        """As `_allocate`, by the pacing equilibrium."""
        catalog, batch, chosen = self._catalog, self._batch, tier.chosen
        priority = catalog.priority[tier.members][0]
        lots = Lots(
            weight=self.bids.weight * tier.bids.weight,
            rank=np.maximum(slots_of(batch), 1),
            outside=batch.column("passback") * float(priority == self._outside),
            draw=batch.draw,
            starts=tier.bids.starts,
            column=tier.bids.column,
            value=tier.bids.price,
            least=batch.column("least")[chosen],
            rivalry=rivalries(batch, catalog)[chosen],
        )
        by_campaign = catalog.pays, catalog.owner, catalog.priority, catalog.pays == FIXED
        bidders = Bidders(*(np.tile(each, 2) for each in by_campaign))
        problem = tier.problem
        found = equilibrium(problem, [lots], bidders, start, _CHEAP_STEPS * steps * len(smoothings))
        paid, money = payments(problem, lots, bidders, found.price), self.bids.price.copy()
        money[chosen] = np.rint(lots.value * np.nan_to_num(paid, nan=1.0))
        self.bids = self.bids._replace(price=money)
        unsold = np.repeat(tier.bids.weight, np.diff(tier.bids.starts))
        return found.price, unsold * ~np.isnan(paid), found.excess

    def is_worse(self, priced: Priced, old: Floats) -> bool:
        """Whether old prices beat new ones in any tier, as they can only if the solver has failed.

        Prices are judged by the dual bound that they give, which is least at the best prices.
        An equilibrium has no such measure.
        """
        for tier in (each for each in priced.tiers if not each.is_auction):
            bids = tier.bids._replace(weight=tier.bids.weight * self.bids.weight)
            offered = np.zeros(len(self._event))
            offered[tier.chosen] = 1
            # A limit that nothing can use, or that has nothing left, takes no part.
            limit = np.where(self._use(offered) > 0, tier.problem.limit, 0)
            other = np.where(limit > 0, old, np.maximum(old, priced.price))
            other = np.where(self._resources_of(tier.members), other, priced.price)
            ours, theirs = (
                limit @ each + bids.weight @ surpluses(tier.problem, bids, each)
                for each in (priced.price * tier.importance, other * tier.importance)
            )
            if ours > (1 + _TOLERANCE) * theirs:
                return True
        return False

    def sensitivity(self, priced: Priced) -> tuple[Floats, Floats]:
        """Each resource's `slope` and `mean_use_per_win`, from a softmax that sees past ties."""
        catalog, batch, share = self._catalog, self._batch, np.zeros(len(self._event))
        for tier in priced.tiers:
            share[tier.chosen] = self._shares(tier, priced.price * tier.importance, _WIDE_SMOOTHING)
        top = np.ones(batch.size, np.int64)
        np.maximum.at(top, self._event, batch.use + catalog.penalty[batch.campaign])
        # The floors give a slope to a campaign that wins nothing, or everything.
        share = np.maximum(share, 1e-6)
        yielded = share * np.maximum(1 - share, 0.1) / top[self._event] / _WIDE_SMOOTHING
        money, use = UNIT_OF[catalog.resources[1]] == MONEY, self._use(share).reshape(2, -1)
        spread, give = (
            np.where(money, *(self._use(x).reshape(2, -1) for x in (each * self.bids.price, each)))
            for each in (share, yielded)
        )
        # A resource with no forecast traffic gets the values of a typical bid.
        typical = float(batch.use.mean()) + 1 if len(batch.use) else 1.0
        default = np.tile(np.where(money, 1.0, typical) * 0.25, (2, 1))
        slope = np.divide(use, give, out=default, where=give > 0)
        multiplier = np.maximum(1 - priced.price.reshape(2, -1), _LEAST_MULTIPLIER)
        slope = np.where(money & self._only_bids, multiplier / _ELASTICITY, slope)
        use, spread, default = use.sum(axis=0), spread.sum(axis=0), np.where(money, typical, 1.0)
        return slope.T.copy(), np.divide(spread, use, out=default, where=use > 0)

    def _shares(self, tier: Tier, price: Floats, smoothing: float) -> Floats:
        """The share of its event that each of a tier's bids takes."""
        unsold = np.repeat(tier.bids.weight, np.diff(tier.bids.starts))
        return unsold * shares(tier.problem, tier.bids, price, smoothing)

    def _use(self, share: Floats) -> Floats:
        """By plan day and resource, if each bid took this share of its event."""
        taken = amounts(self.bids, share, 2 * len(self._catalog.ids))
        return np.asarray(_uses_by_plan_day(self._catalog) @ taken.ravel())

    def _unsold(self, sold: Floats) -> Floats:
        return np.maximum(1 - sums_by(self._event, sold, self._batch.size), 0)

    def _give_voices(self, priority: int, sold: Floats) -> None:
        """A tier's shares of voice come first, as far as their limits and the traffic go."""
        voice = self._catalog.share_of_voice * (self._catalog.priority == priority)
        if voice.any():
            wanted = np.minimum(voice, self.need[: len(voice)])[self._batch.campaign]
            together = sums_by(self._event, wanted, self._batch.size)
            sold += wanted * share_of(self._unsold(sold), together)[self._event]

    def _tier(self, priority: int, sold: Floats) -> Tier:
        catalog, batch, outside = self._catalog, self._batch, self._outside
        members = catalog.priority == priority
        is_auction = bool(has_auction(catalog)[members].any())
        # An auction ranks by money alone, so it is held without the tiers below.
        takes_part = members if is_auction else catalog.priority <= priority
        takes_part = takes_part & (catalog.share_of_voice == 0)
        importance, lift, base = of_campaigns(self.ranking, catalog)
        base = base[members].min()
        importance = np.maximum(importance / base, 1)
        by_resource = np.tile(by_account(catalog, importance)[catalog.resources[0]], 2)
        problem = Problem(
            parts=[],
            bonus=np.tile(catalog.penalty + lift, 2),
            uses=_uses_by_plan_day(catalog),
            limit=np.maximum(self._limit - self._use(sold), 0) if sold.any() else self._limit,
            lowest=self._lowest * by_resource,
            importance=np.tile(importance, 2),
        )
        bids = self.bids._replace(weight=self._unsold(sold))
        if takes_part.all() and not len(batch.passback):
            return Tier(members, slice(None), bids, problem, by_resource, is_auction)
        passback = batch.column("passback")
        is_outranked = (catalog.priority < outside)[batch.campaign] & (passback > 0)[self._event]
        part = batch.keep_bids(chosen := takes_part[batch.campaign] & ~is_outranked)
        importance, lift, _ = standing_of(self.ranking, tier_at(outside))
        costs = np.maximum(importance / base, 1) * (passback + lift) * (passback > 0)
        bids = Bids(bids.weight, part.starts, bids.column[chosen], part.use, costs)
        return Tier(members, chosen, bids, problem, by_resource, is_auction)


@lru_cache(maxsize=2)
def _uses_by_plan_day(catalog: Catalog) -> Any:
    return sparse.block_diag([uses_of(catalog)] * 2, format="csr")
