"""Watch a replay, and keep what its verdicts and charts need."""

import numpy as np

from adalloc.engine.decide import Outcome
from adalloc.model.arrays import Floats, Ints
from adalloc.model.batch import Chunk
from adalloc.model.bound import campaign_prices
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import MONEY, MONEY_COUNTERS
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import local_date
from adalloc.model.plan import Plan
from adalloc.replay.report.bid_results import BidResult, bid_results
from adalloc.replay.report.losses import Losses
from adalloc.replay.report.timeline import Timeline
from adalloc.replay.run import Run


class Recorder:
    """A `replay.compare.Watcher`."""

    def __init__(self, catalog: Catalog, runs: int) -> None:
        self.catalog = catalog
        count = len(catalog.ids)
        self.budgeted = np.asarray((catalog.limit[:count, MONEY_COUNTERS] != NO_LIMIT).any(axis=1))
        # By run, campaign and `BidResult`.
        self.bids = np.zeros((runs, count, len(BidResult)), np.int64)
        self.losses = [Losses(catalog) for _ in range(runs)]
        # By run: a row for the campaigns with no budget, and one for those with.
        self.totals = [Timeline(2) for _ in range(runs)]
        # By campaign, for the first run alone.
        self.delivered, self.offered = Timeline(count), Timeline(count)
        # By the time that a plan was made: each campaign's price for a micro of its budgets.
        self.prices: dict[int, Floats] = {}
        self._priced_run: int | None = None

    def __call__(self, place: int, run: Run, part: Chunk, outcome: Outcome) -> None:
        batch, timely = part.batch, part.refused == 0
        bid_result = bid_results(batch, outcome, self.bids[place])
        if not timely.any():
            return
        self.losses[place].add(run.ledger, part, outcome, bid_result)
        own = [self.delivered, self.offered] if place == 0 else []
        for timeline in (self.totals[place], *own):
            timeline.cover(int(batch.time[timely].min()), int(batch.time[timely].max()))

        winner, won = outcome.campaign, outcome.campaign != NONE
        one_each = np.arange(batch.size + 1)
        budgeted = np.append(self.budgeted, 0)[winner]
        self.totals[place].add(batch.time, one_each, budgeted, outcome.charge, won)
        if own:
            self.delivered.add(batch.time, one_each, winner, outcome.charge, won)
            eligible = bid_result < int(BidResult.BELOW_FLOOR)
            self.offered.add(batch.time, batch.starts, batch.campaign, batch.use, eligible)

        # Other rules have a plan too, but do not decide by its prices.
        if self._priced_run is None and run.engine.allocator.name == "adaptive":
            self._priced_run = place
        if place == self._priced_run and run.engine.plan is not None:
            self._note_prices(run.engine.plan, self.totals[place].width)

    def even_shares(self, unit: int) -> Floats:
        """By edge of the timeline and campaign: the share that even pacing would have delivered.

        Each local day that had traffic for the campaign counts by how much of it the log spans,
        and within a day the share follows that traffic. With none at all it follows the clock.
        """
        catalog, timeline = self.catalog, self.offered
        offered = timeline.sums()[..., unit].astype(np.float64)
        offered[:, ~offered.any(axis=0)] = 1
        middles = (timeline.edges[:-1] + timeline.width // 2).tolist()
        for at, zone in enumerate(catalog.zones):
            days = np.array([local_date(time, zone).toordinal() for time in middles])
            there = catalog.zone[: len(catalog.ids)] == at
            for day in np.unique(days):
                block = np.ix_(days == day, there)
                offered[block] *= (days == day).sum() / np.maximum(offered[block].sum(axis=0), 1)
        reached = running_total(offered)
        return np.asarray(reached / np.maximum(reached[-1], 1e-9))

    def _note_prices(self, plan: Plan, step: int) -> None:
        """At most one plan for each step of the timeline."""
        if self.prices and plan.made_at // step <= next(reversed(self.prices)) // step:
            return
        price = np.append(plan.price[:, 0], 0)[plan.resource_rows(self.catalog)]
        self.prices[plan.made_at] = campaign_prices(self.catalog, price)[:, MONEY].copy()
        firsts = {time // step: time for time in reversed(self.prices)}
        self.prices = {time: self.prices[time] for time in sorted(firsts.values())}


def running_total(by_step: Floats | Ints) -> Floats:
    """At each edge of a timeline, from zero."""
    return np.concatenate([np.zeros((1, *by_step.shape[1:])), by_step.cumsum(axis=0)])
