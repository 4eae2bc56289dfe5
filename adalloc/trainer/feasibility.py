"""Can a day's contracts be delivered on traffic like a log's? If not, who falls short, and why.

A contract is a campaign with an impression goal. The log is folded onto one day by the time of day,
and `allocators.covering` decides. Contracts have first call on the traffic, whatever the
priorities, and frequency caps are not applied.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import date
from typing import Literal, NamedTuple

import numpy as np

from adalloc.allocators.award import OPEN
from adalloc.allocators.covering import Program, Trial, try_sample
from adalloc.allocators.day import MONEY, WINS
from adalloc.engine.candidates import Candidates
from adalloc.engine.duplicates import RecentIds
from adalloc.engine.terms import declined
from adalloc.errors import InputError
from adalloc.model import periods
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import Batch, concatenate
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import DAILY_COUNTERS, TOTAL_COUNTERS
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import BEGINNING, DAY, FOREVER, HOUR
from adalloc.trainer.drafts import DraftCandidates

POOL = 200_000  # events kept of a log
MOST_DRAWS = 30_000_000  # up to about a dozen seconds
FAILURE = 0.01
LOOSEST = 0.25  # beyond this tolerance, Theorem 2.5's slack is the whole goal

Unit = Literal["impressions", "clicks", "micros"]
Shortage = Literal["traffic", "budget", "cap", "competition"]


class Inventory(NamedTuple):
    """A uniform sample of a log, with every campaign's bids."""

    pool: Batch
    events: int
    hours: int  # from its first event to its last, without the dates that have none
    last_day: date

    @property
    def events_a_day(self) -> float:
        """A log of less than a day counts as all of one."""
        return self.events / max(self.hours / 24, 1)


@dataclass(frozen=True)
class Delivery:
    id: str
    unit: Unit
    goal: float
    eligible: float  # what it would get with no rivals and no budget
    expected: float  # what it gets, up to its goal, when the worst off do as well as they can
    short: Shortage | None
    competitors: dict[str, float]  # if short: impressions of its traffic or budget that others take


@dataclass(frozen=True)
class Verdict:
    deliverable: bool
    tolerance: float  # more than was asked for, if that would have taken too many draws
    draws: int
    contracts: list[Delivery]


class Stocktake:
    """An `unlisted` campaign bids where its targeting matches, even if `bids` leaves it out."""

    def __init__(self, catalog: Catalog, unlisted: Collection[str] = ()) -> None:
        self._candidates, self._recent = DraftCandidates(catalog, unlisted), RecentIds()
        self._kept: list[Batch] = []
        self._events, self._hours = 0, set[int]()

    def add(self, arrivals: Arrivals) -> Arrivals:
        """Returns them, so that a log which can be read only once may go on to another reader."""
        fresh = self._recent.fresh(arrivals)
        self._recent.remember(fresh.ids)
        fresh = fresh.take(np.flatnonzero(declined(fresh) == 0)) if fresh.events.terms else fresh
        self._events += len(fresh)
        self._hours.update(np.unique(fresh.time // HOUR).tolist())
        self._kept.append(self._candidates.for_planning(self._candidates.batch(fresh)[0]))
        if sum(each.size for each in self._kept) > 2 * POOL:
            self._kept = [_lowest_draws(self._kept)]
        return arrivals

    def inventory(self) -> Inventory:
        if not self._events:
            raise InputError("the log has no valid events, so there is no traffic to forecast from")
        first, last = min(self._hours), max(self._hours)
        days = {hour // 24 for hour in self._hours}
        covered = sum(min(24 * day + 23, last) - max(24 * day, first) + 1 for day in days)
        last_day = periods.local_date(last * HOUR, "UTC")
        return Inventory(_lowest_draws(self._kept), self._events, covered, last_day)


def take_inventory(
    catalog: Catalog, log: Iterable[Arrivals], unlisted: Collection[str] = ()
) -> Inventory:
    stocktake = Stocktake(catalog, unlisted)
    for arrivals in log:
        stocktake.add(arrivals)
    return stocktake.inventory()


def check_contracts(
    catalog: Catalog,
    inventory: Inventory,
    day: date,
    *,
    tolerance: float,
    budgets: bool = False,
    without: Collection[str] = (),
    seed: int = 0,
) -> Verdict:
    """With `budgets`, a campaign that has no impression goal has one of spending its budget."""
    allowed, due = _limits_on(catalog, day)
    in_money = np.isinf(due[:, WINS]) & budgets
    goal = np.where(in_money, due[:, MONEY], due[:, WINS])
    goal[np.isinf(goal) | np.array([name in without for name in catalog.ids], np.bool_)] = 0

    offered = inventory.pool.keep_bids(goal[inventory.pool.campaign] > 0)
    offered = offered.keep_bids(_eligible_on(catalog, offered, day))
    weight = inventory.events_a_day / offered.size
    eligible = weight * np.bincount(offered.campaign, _covers(offered, in_money), len(goal))
    budget = np.append(allowed[:, MONEY], np.inf)
    affordable = np.minimum(budget[: len(goal)], budget[catalog.advertiser])
    pool = offered.keep_bids(offered.charge <= affordable[offered.campaign])
    pool = pool.take(np.flatnonzero(np.diff(pool.starts)))
    covers = _covers(pool, in_money)
    program = Program(pool, weight * pool.size, covers, goal, catalog.advertiser, budget[:-1])

    reached = max(tolerance, math.sqrt(program.draws_for(1.0, FAILURE) / MOST_DRAWS))
    if reached > LOOSEST:
        name = catalog.ids[pool.campaign[program.bid_sizes.argmax()]]
        raise InputError(
            f"campaign {name!r} is too small against {program.requests:,.0f} impressions a day for "
            "a sampled test: leave it out, or check it alone on the traffic that it targets"
        )
    draws = math.ceil(program.draws_for(reached, FAILURE))
    trial = try_sample(program, reached, draws, seed)
    # A loosened tolerance need not hide what plain counting shows.
    trial = trial._replace(missed=trial.missed | (eligible < (1 - tolerance) * goal))
    contracts = [
        _delivery(catalog, program, trial, campaign, eligible[campaign], in_money[campaign])
        for campaign in np.flatnonzero(goal).tolist()
    ]
    return Verdict(trial.feasible, reached, draws, contracts)


def _lowest_draws(batches: list[Batch]) -> Batch:
    joined = concatenate(batches)
    return joined.take(np.argsort(joined.draw, kind="stable")[:POOL])


def _covers(batch: Batch, in_money: Flags) -> Ints:
    return np.where(in_money[batch.campaign], batch.use, 1)


def _limits_on(catalog: Catalog, day: date) -> tuple[Floats, Floats]:
    """What each account may use on a local date, and what each campaign is due; inf for no limit.

    A total is spread evenly over its flight's running days. With no end it has no deadline, so a
    day may use all of it and none is due.
    """
    count = len(catalog.ids)
    limit = np.where(catalog.limit == NO_LIMIT, np.inf, catalog.limit)
    bounds = [(periods.day_start(day, z), periods.day_end(day, z)) for z in catalog.zones]
    begins, ends = np.array(bounds, np.float64).reshape(-1, 2)[catalog.zone].T

    first, last = np.full(len(limit), float(FOREVER)), np.full(len(limit), float(BEGINNING))
    first[:count], last[:count] = catalog.flight.T
    members = np.flatnonzero(catalog.advertiser != NONE)
    np.minimum.at(first, catalog.advertiser[members], first[members])
    np.maximum.at(last, catalog.advertiser[members], last[members])
    first = np.where(first == BEGINNING, begins, first)
    share = np.maximum(np.minimum(last, ends) - np.maximum(first, begins), 0)
    share /= np.maximum(last - first, 1)
    weekdays = np.asarray(catalog.schedule.reshape(-1, 7, 24).any(axis=2))
    share[:count] *= weekdays[:, day.weekday()] * ~catalog.paused * 7 / weekdays.sum(axis=1)

    runs, dated = share[:, None] > 0, last[:, None] < FOREVER
    spread = limit[:, TOTAL_COUNTERS] * np.where(runs & dated, np.minimum(share, 1)[:, None], 1)
    allowed = np.minimum(limit[:, DAILY_COUNTERS], spread)
    return allowed, np.where(runs, np.where(dated, allowed, limit[:, DAILY_COUNTERS]), 0)[:count]


def _eligible_on(catalog: Catalog, batch: Batch, day: date) -> Flags:
    """By bid: whether it could win, at the same time of day on its campaign's own date."""
    candidates, eligible = Candidates(catalog), np.zeros(len(batch.use), np.bool_)
    for at, zone in enumerate(catalog.zones):
        start = periods.day_start(day, zone)
        moved = batch._replace(time=start + (batch.time - start) % DAY)
        eligible |= (catalog.zone[batch.campaign] == at) & (candidates.obstacles(moved) == OPEN)
    return eligible


def _delivery(
    catalog: Catalog, program: Program, trial: Trial, campaign: int, eligible: float, in_money: bool
) -> Delivery:
    goal, pool, shared = program.goal[campaign], program.pool, catalog.advertiser[campaign]
    accounts = [campaign] if shared == NONE else [campaign, shared]
    overrun = (trial.spent[accounts] / np.maximum(program.budget[accounts], 1)).max()
    expected = min(trial.covered[campaign] / max(overrun, 1), eligible, goal)
    short: Shortage | None = None
    competitors: dict[str, float] = {}
    if trial.missed[campaign] or trial.overspent[accounts].any():
        own = pool.campaign == campaign
        if eligible < goal:
            short = "traffic"
        else:
            short = "budget" if overrun >= 1 or not own.any() else "competition"
        if short == "budget":
            shares_it = shared != NONE and trial.spent[shared] >= program.budget[shared]
            contested = shares_it & (catalog.advertiser[pool.campaign] == shared)
        else:
            contested = np.isin(event := pool.event, event[own])
        taken = np.bincount(pool.campaign, trial.wins * (contested & ~own), len(program.goal))
        rivals = np.argsort(-taken, kind="stable")[: np.count_nonzero(taken >= 0.5)]
        competitors = {catalog.ids[rival]: float(taken[rival]) for rival in rivals}
    figures = float(goal), float(eligible), float(expected)
    unit: Unit = "micros" if in_money else "impressions"
    return Delivery(catalog.ids[campaign], unit, *figures, short, competitors)
