"""A plan input as an LP, with a column for each campaign and plan day, solved a tier at a time."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import filterfalse
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from adalloc.allocators.adaptive.steering import lowest_prices
from adalloc.allocators.adaptive.tiers import displacement_cost
from adalloc.allocators.solver.dual import Bids, Problem, shares, solve, surpluses
from adalloc.allocators.solver.equilibrium import Bidders, Lots, equilibrium, payments
from adalloc.allocators.solver.incidence import members_of, uses_of
from adalloc.compiled import compiled
from adalloc.engine.chances import slots_of
from adalloc.engine.slots import rivalries
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.columns import FIXED
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS
from adalloc.model.flight_plan import FlightPlan
from adalloc.model.plan_input import PlanInput
from adalloc.trainer.merging import merged
from adalloc.trainer.supply import share_of
from adalloc.trainer.traffic import sums_by

_MOST_SAVING = 3  # merging buys at most this many times the steps
_AUCTION_STEPS = 3  # for each step of the LP's solver
_TOLERANCE = 0.02  # of the bound; smoothing and lowest prices move it by less


class Tier(NamedTuple):
    """The campaigns of one priority, with the traffic and the limits that those above leave."""

    chosen: Flags | slice  # its bids among all
    bids: Bids  # each event weighs the share of it that is still unsold
    limit: Floats


class Priced(NamedTuple):
    price: Floats  # by plan day, then resource
    share: Floats  # by bid
    smoothing: float
    gap: float
    tiers: list[Tier]


class Pricing:
    """Prices here are flat: every resource's first plan day, then every resource's second."""

    def __init__(
        self,
        plan_input: PlanInput,
        flights: FlightPlan,
        at_risk: Floats,
        passback_priority: int = 0,
    ) -> None:
        """`at_risk` is by resource: see `hedge.share_at_risk`."""
        catalog, batch = plan_input.catalog, plan_input.traffic
        self._plan_input, self.at_risk = plan_input, at_risk
        self.event, self._passback_priority = batch.event, passback_priority
        self.money = batch.use  # by bid: what a win uses, which `solve` settles for auctions
        tomorrow = batch.time[self.event] >= plan_input.midnight[batch.campaign]
        self.column = tomorrow * len(catalog.ids) + batch.campaign
        limit = plan_input.allowance[catalog.resources]
        limit[:, 0] /= 1 - at_risk  # it is priced to finish on the traffic that it can count on
        self.problem = Problem(
            parts=[],
            bonus=np.tile(catalog.penalty, 2).astype(np.float64),
            uses=_uses_by_plan_day(catalog),
            limit=limit.T.ravel(),
            lowest=(
                lowest_prices(flights, plan_input.reserve).T
                * ~catalog.only_bids[catalog.resources[0]]
            ).ravel(),
        )

    @cached_property
    def need(self) -> Floats:
        """By account: the share of today's eligible traffic that its tightest limit covers."""
        catalog, weight = self._plan_input.catalog, self._plan_input.weight
        account = catalog.resources[0]
        offered = self.use(weight[self.event])[: len(account)] + 1e-9
        need = np.ones(len(catalog.accounts))
        np.minimum.at(need, account, share_of(self.problem.limit[: len(account)], offered))
        members = members_of(catalog).tocoo()
        np.minimum.at(need, members.col, need[members.row])
        voiced = np.flatnonzero(catalog.share_of_voice)
        need[voiced] = np.minimum(need[voiced], catalog.share_of_voice[voiced])
        return need

    def solve(
        self, smoothings: Sequence[float], start: Floats | None, steps: int, inertia: float = 0.0
    ) -> Priced:
        """`steps` is for each smoothing, and grows where merging like events makes a step cheap."""
        price, share = np.zeros(len(self.problem.limit)), np.zeros(len(self.column))
        weight, gap, tiers = self._plan_input.weight, 0.0, list[Tier]()
        for priority in np.unique(self._plan_input.catalog.priority)[::-1]:
            self._give_voices(priority, share)
            tier = self._tier(priority, weight, share)
            sell = self._hold_auctions if self._has_auctions(tier) else self._allocate
            found, share[tier.chosen], tier_gap = sell(tier, smoothings, start, steps, inertia)
            # A shared budget that a higher tier exhausts keeps the price which that tier set.
            price = np.maximum(price, np.where((tier.limit > 0) | (price == 0), found, 0))
            gap = max(gap, tier_gap)
            tiers.append(tier)
        return Priced(price, share, smoothings[-1], gap, tiers)

    def _allocate(
        self,
        tier: Tier,
        smoothings: Sequence[float],
        start: Floats | None,
        steps: int,
        inertia: float,
    ) -> tuple[Floats, Floats, float]:
        """The prices, the share of its event that each of the tier's bids takes, and the gap."""
        bids = merged(tier.bids._replace(weight=self._plan_input.weight * tier.bids.weight))
        problem = replace(self.problem, parts=[bids], limit=tier.limit)
        saving = min(len(self.column) // max(len(bids.price), 1), _MOST_SAVING)
        solution = solve(problem, smoothings, start, steps * max(saving, 1))
        price = _damped(solution.price, start, inertia, tier)
        return price, self.shares(tier, price, smoothings[-1]), solution.gap

    def _hold_auctions(
        self,
        tier: Tier,
        smoothings: Sequence[float],
        start: Floats | None,
        steps: int,
        inertia: float,
    ) -> tuple[Floats, Floats, float]:
        """As `_allocate`, by the pacing equilibrium."""
        catalog, batch, chosen = self._plan_input.catalog, self._plan_input.traffic, tier.chosen
        priority = catalog.priority[batch.campaign[chosen][0]]
        lots = Lots(
            weight=self._plan_input.weight * tier.bids.weight,
            rank=np.maximum(slots_of(batch), 1),
            outside=batch.column("passback") * float(priority == self._passback_priority),
            draw=batch.draw,
            starts=tier.bids.starts,
            column=tier.bids.column,
            value=tier.bids.price,
            least=batch.column("least")[chosen],
            rivalry=rivalries(batch, catalog)[chosen],
        )
        by_campaign = catalog.pays, catalog.owner, catalog.priority, catalog.pays == FIXED
        bidders = Bidders(*(np.tile(each, 2) for each in by_campaign))
        problem = replace(self.problem, limit=tier.limit)
        found = equilibrium(
            problem, [lots], bidders, start, _AUCTION_STEPS * steps * len(smoothings)
        )
        paid = payments(problem, lots, bidders, found.price)
        self.money = self.money.copy()
        self.money[chosen] = np.rint(lots.value * np.nan_to_num(paid, nan=1.0))
        unsold = np.repeat(tier.bids.weight, np.diff(tier.bids.starts))
        return _damped(found.price, start, inertia, tier), unsold * ~np.isnan(paid), found.excess

    def _has_auctions(self, tier: Tier) -> bool:
        catalog, batch = self._plan_input.catalog, self._plan_input.traffic
        return catalog.has_auctions and bool(
            (catalog.pays[batch.campaign[tier.chosen]] != FIXED).any()
        )

    def is_worse(self, priced: Priced, old: Floats) -> bool:
        """Whether old prices beat new ones in any tier, as they can only if the solver has failed.

        Prices are judged by the dual bound that they give, which is least at the best prices.
        An equilibrium has no such measure.
        """
        for tier in filterfalse(self._has_auctions, priced.tiers):
            bids = tier.bids._replace(weight=tier.bids.weight * self._plan_input.weight)
            offered = np.zeros(len(self.column))
            offered[tier.chosen] = 1
            # A limit that nothing can use, or that has nothing left, takes no part.
            limit = np.where(self.use(offered) > 0, tier.limit, 0)
            old = np.where(limit > 0, old, np.maximum(old, priced.price))
            ours, theirs = (
                limit @ each + bids.weight @ surpluses(self.problem, bids, each)
                for each in (priced.price, old)
            )
            if ours > (1 + _TOLERANCE) * theirs:
                return True
        return False

    def shares(self, tier: Tier, price: Floats, smoothing: float) -> Floats:
        """The share of its event that each of a tier's bids takes."""
        unsold = np.repeat(tier.bids.weight, np.diff(tier.bids.starts))
        return unsold * shares(self.problem, tier.bids, price, smoothing)

    def use(self, wins: Floats, power: int = 1) -> Floats:
        """By plan day and resource: the sum over bids of wins × the use of one win, to a power."""
        taken = _taken(self.column, self.money, wins, power, len(self.problem.bonus))
        return np.asarray(self.problem.uses @ taken.ravel())

    def _unsold(self, sold: Floats) -> Floats:
        events = self._plan_input.traffic.size
        return np.asarray(np.maximum(1.0 - np.bincount(self.event, sold, events), 0))

    def _give_voices(self, priority: int, sold: Floats) -> None:
        """A tier's shares of voice come first, as far as their limits and the traffic go."""
        catalog, batch = self._plan_input.catalog, self._plan_input.traffic
        voice = catalog.share_of_voice * (catalog.priority == priority)
        if voice.any():
            wanted = np.minimum(voice, self.need[: len(voice)])[batch.campaign]
            together = sums_by(self.event, wanted, batch.size)
            sold += wanted * share_of(self._unsold(sold), together)[self.event]

    def _tier(self, priority: int, weight: Floats, sold: Floats) -> Tier:
        catalog, batch = self._plan_input.catalog, self._plan_input.traffic
        members = (catalog.priority == priority) & (catalog.share_of_voice == 0)
        if members.all() and not len(batch.passback):
            bids = Bids(np.ones(batch.size), batch.starts, self.column, batch.use)
            return Tier(slice(None), bids, self.problem.limit)
        chosen = members[batch.campaign]
        part = batch.keep_bids(chosen)
        limit = np.maximum(self.problem.limit - self.use(weight[self.event] * sold), 0)
        displacement_costs = _displacement_costs(
            batch, priority, catalog.priority, catalog.penalty, self.need, self._passback_priority
        )
        unsold = self._unsold(sold)
        if priority == self._passback_priority:
            displacement_costs = np.maximum(displacement_costs, batch.column("passback"))
        elif priority < self._passback_priority:
            unsold *= batch.column("passback") == 0
        bids = Bids(unsold, part.starts, self.column[chosen], part.use, displacement_costs)
        return Tier(chosen, bids, limit)


def _damped(price: Floats, start: Floats | None, inertia: float, tier: Tier) -> Floats:
    return (
        price
        if start is None
        else np.where(tier.limit > 0, price + inertia * (start - price), price)
    )


@lru_cache(maxsize=2)
def _uses_by_plan_day(catalog: Catalog) -> Any:
    return sparse.block_diag([uses_of(catalog)] * 2, format="csr")


@compiled
def _displacement_costs(
    batch: Batch, tier: int, priority: Ints, penalty: Ints, need: Floats, passback_priority: int
) -> Floats:
    events = range(len(batch.time))
    return np.array(
        [
            displacement_cost(batch, event, tier, priority, penalty, need, passback_priority)
            for event in events
        ]
    )


@compiled
def _taken(column: Ints, price: Ints, wins: Floats, power: int, columns: int) -> Floats:
    taken = np.zeros((columns, UNITS))
    for bid, each in enumerate(wins):
        taken[column[bid], MONEY] += each * float(price[bid]) ** power
        taken[column[bid], IMPRESSIONS] += each
    return taken
