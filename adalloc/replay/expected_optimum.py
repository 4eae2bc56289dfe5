"""The offline optimum where campaigns are billed on notices.

Hindsight knows the traffic, and how often each ad is shown and clicked over the whole
log, but not which ones: nobody could serve just the ads that will be clicked. So this is the most
that an allocator could *expect* to bill, and a lucky one may bill a little more.
"""

import pickle
from collections.abc import Sequence
from tempfile import TemporaryFile
from typing import IO

import numpy as np
from msgspec.structs import replace

from adalloc.allocators.base import Allocator
from adalloc.allocators.solver.dual import Solution
from adalloc.engine.candidates import Candidates
from adalloc.engine.floors import with_floors
from adalloc.model.arrays import Floats, Ints
from adalloc.model.batch import Batch, Chunk
from adalloc.model.catalog import Catalog
from adalloc.model.columns import OWN_BID
from adalloc.model.counters import (
    CLICKS,
    COUNTER_ROWS,
    IMPRESSIONS,
    LIMITS,
    MONEY_COUNTERS,
    Unit,
)
from adalloc.model.event import EventOutcome
from adalloc.model.money import MAX_LIMIT, NO_LIMIT
from adalloc.model.terms import MAX_SLOTS
from adalloc.replay.optimum import Hindsight
from adalloc.replay.welfare import worth_of


class LogOptimum:
    """Hindsight over a log's chunks, however its campaigns are billed."""

    def __init__(
        self,
        candidates: Candidates,
        spool: IO[bytes],
        notice_lifetime: int,
        allocator: Allocator | None = None,
    ) -> None:
        """The allocator gives the reserves of auctions."""
        self._candidates, self._allocator, catalog = candidates, allocator, candidates.catalog
        self._hindsight = (
            ExpectedHindsight(catalog, spool, notice_lifetime)
            if catalog.holds.any()
            else Hindsight(catalog, spool)
        )
        self.solve = self._hindsight.solve
        self.equilibrium_revenue = self._hindsight.equilibrium_revenue

    def add(self, chunk: Chunk) -> None:
        batch = with_floors(
            chunk.batch.take(chunk.timely), self._candidates.catalog, self._allocator
        )
        batch = self._candidates.eligible(batch)
        if isinstance(self._hindsight, Hindsight):
            self._hindsight.add(batch)
        else:
            outcomes = chunk.arrivals.events.each("outcome")
            self._hindsight.add(batch, [outcomes[at] for at in chunk.timely.tolist()])


class ExpectedHindsight:
    """The rates are known only at the log's end, so its bids wait in `spool`, a private file."""

    def __init__(self, catalog: Catalog, spool: IO[bytes], notice_lifetime: int) -> None:
        self._catalog, self._spool, self._lifetime = catalog, spool, notice_lifetime
        self._batches, count = 0, len(catalog.ids)
        # By campaign, over all its eligible bids.
        self._bids, self._shown, self._clicked = np.zeros((3, count))
        self._top_price = np.zeros(count, np.int64)
        # By `_kind`: what the bids would have been worth, used before any rate, and their clicks.
        self._billed, self._use, self._clicks = np.zeros((3, 2 * len(catalog.ads)))
        self._seeing = np.zeros(MAX_SLOTS + 1)  # requests, by the number of slots that they saw
        self._solved: tuple[Solution, float | None] | None = None

    def add(self, batch: Batch, outcomes: Sequence[EventOutcome | None]) -> None:
        """Eligible bids, and each event's outcome. Rates are those of a slot that is seen."""
        pickle.dump(batch, self._spool, pickle.HIGHEST_PROTOCOL)
        self._batches += 1
        catalog, firsts = self._catalog, np.flatnonzero(batch.column("slot") <= 1).tolist()
        for outcome in map(outcomes.__getitem__, firsts):
            self._seeing[
                min(outcome.slots_seen, MAX_SLOTS)
                if outcome and outcome.slots_seen is not None
                else -1
            ] += 1
        seen = [each and replace(each, slots_seen=None) for each in outcomes]
        held = np.flatnonzero(catalog.holds[batch.campaign])
        campaign, kind = batch.campaign[held], _kind(batch)[held]
        shown, clicked, worth = worth_of(batch, held, seen, catalog, self._lifetime)
        for counts, added in ((self._bids, 1), (self._shown, shown), (self._clicked, clicked)):
            np.add.at(counts, campaign, added)
        np.maximum.at(self._top_price, campaign, batch.charge[held])
        np.add.at(self._billed, kind, worth)
        np.add.at(self._use, kind, batch.use[held])
        np.add.at(self._clicks, kind, clicked)

    def solve(self) -> Solution:
        return self._solution()[0]

    def equilibrium_revenue(self) -> float | None:
        return self._solution()[1]

    def _solution(self) -> tuple[Solution, float | None]:
        if self._solved:
            return self._solved
        true, rate = self._catalog, _share(self._billed, self._use)
        show, click = _share(self._shown, self._bids), _share(self._clicked, self._bids)
        # A win that is billed at the decision earns as much in a slot that nobody sees.
        seen = 1 - self._seeing.cumsum() / max(self._seeing.sum(), 1) if true.holds.all() else None
        self._spool.seek(0)
        with TemporaryFile() as spool:
            hindsight = Hindsight(self._in_wins(show, click), spool, seen)
            for _ in range(self._batches):
                batch: Batch = pickle.load(self._spool)
                kind = _kind(batch)
                if len(batch.least):  # a target return's bid was only a ceiling until now
                    bid = _share(self._billed, self._clicks)[kind] + 1e-9
                    least = batch.least * np.where(
                        true.pays[batch.campaign] == OWN_BID, batch.charge / bid, 1
                    )
                    batch = batch._replace(least=least)
                hindsight.add(batch._replace(use=np.rint(batch.use * rate[kind]).astype(int)))
            self._solved = hindsight.solve(), hindsight.equilibrium_revenue()
        return self._solved

    def _in_wins(self, show: Floats, click: Floats) -> Catalog:
        """Upstream's chances tell likely clicks from others, so a click limit then bounds money."""
        true, count = self._catalog, len(self._catalog.ids)
        has_chances = np.bincount(true.ads.campaign, self._use[1::2], count) > 0
        per_win = np.ones((count, len(Unit)))
        per_win[true.holds, IMPRESSIONS] = show[true.holds]
        per_win[:, CLICKS] = click * ~has_chances
        catalog = true.at_rates(per_win)[0]
        budgets = {COUNTER_ROWS[at].window: at for at in MONEY_COUNTERS.tolist()}
        for at, (_, unit, window) in enumerate(LIMITS):
            if unit == CLICKS and window in budgets:
                clicks = true.booked[:count, at]
                micros = np.minimum(clicks * self._top_price.astype(np.float64), MAX_LIMIT)
                budget = catalog.limit[:count, budgets[window]]
                is_bound = true.per_click & (clicks != NO_LIMIT) & (micros < budget)
                budget[is_bound] = micros[is_bound]
        return catalog


def _kind(batch: Batch) -> Ints:
    """Two for each ad: its bids without upstream's chance of a click, and those with."""
    return np.asarray(2 * batch.column("ad") + (batch.use != batch.charge))


def _share(part: Floats, whole: Floats) -> Floats:
    return np.asarray(np.divide(part, whole, out=np.ones(len(part)), where=whole > 0))
