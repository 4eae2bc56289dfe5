"""Decide for a catalog in which some campaigns hold money, and are billed on a notice."""

from dataclasses import replace
from datetime import date

import numpy as np

from adalloc.allocators.base import Allocator
from adalloc.billing.expected import Expected, open_holds
from adalloc.billing.rates import RateHistory, is_silent, notice_rate, silent_holds
from adalloc.engine.candidates import Candidates
from adalloc.engine.decide import Engine, Held, Outcome, Stops
from adalloc.engine.frequency import Caps
from adalloc.model.arrays import Codes, Ints, distinct
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import IMPRESSION_COUNTERS, IMPRESSIONS, MONEY, MONEY_COUNTERS, Billing
from adalloc.model.decision import Reason
from adalloc.model.ledger import (
    BILLING,
    TOTAL,
    Ledger,
    billing_table,
    billing_tables_at,
    day_table,
    is_notes,
)
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import BUCKET
from adalloc.model.plan import Plan

_PROBES = 2  # open holds of a silent campaign, beyond those that should bring one notice


class HoldingEngine(Engine):
    """The allocator decides on `Expected` figures, with stops that keep the true limits."""

    def __init__(
        self, candidates: Candidates, allocator: Allocator, plan: Plan | None, history: RateHistory
    ) -> None:
        super().__init__(candidates, allocator, plan)
        self._history = history
        self._learned: tuple[int, Expected, Engine] | None = None  # in which bucket, and what

    def tables_for(self, time: Ints) -> set[str]:
        times = _buckets(time)
        return super().tables_for(time).union(*(billing_tables_at(self.catalog, t) for t in times))

    def as_expected(self, batch: Batch) -> tuple[Catalog, Batch]:
        if self._learned is None:
            return self.catalog, batch
        return self._learned[1].catalog, self._learned[1].rates.expected(self.catalog, batch)

    def decide(
        self,
        batch: Batch,
        ledger: Ledger,
        caps: Caps,
        cap_counts: Ints,
        refused: Codes | None = None,
        pace: Ints | None = None,
        stops: Stops | None = None,
    ) -> Outcome:
        timely = batch.time if refused is None else batch.time[refused == 0]
        if not len(timely):
            return super().decide(batch, ledger, caps, cap_counts, refused, pace)
        expected, engine = self._learn(ledger, int(timely[-1]))
        bids = expected.rates.expected(self.catalog, batch, explore=True)
        stops = self._stops(batch, ledger, expected, _buckets(timely))
        outcome = engine.decide(
            bids, expected.ledger(ledger), caps, cap_counts, refused, pace, stops
        )

        won = outcome.campaign != NONE
        is_held = won & np.append(self.catalog.holds, False)[outcome.campaign]
        if len(batch.holds):
            is_held |= won & (batch.holds > 0)
        price, use = outcome.charge.copy(), outcome.charge.copy()
        price[is_held] = batch.charge[outcome.bid[is_held]]
        use[is_held] = bids.use[outcome.bid[is_held]]
        charges = Ledger({n: t for n, t in outcome.charges.tables.items() if is_notes(n)})
        for events, holds in ((won & ~is_held, False), (is_held, True)):
            wins = batch.time[events], outcome.campaign[events], outcome.charge[events]
            if len(wins[0]):
                _add_wins(charges, self.catalog, *wins, holds)
        held = Held(is_held, price, outcome.charge * is_held)
        return replace(outcome, charge=use, charges=charges, held=held)

    def _learn(self, ledger: Ledger, time: int) -> tuple[Expected, Engine]:
        if self._learned is None or self._learned[0] < time // BUCKET:
            expected = Expected(self.catalog, ledger, time, self._history)
            engine = Engine(expected.candidates(self.candidates), self.allocator, self.plan)
            self._learned = time // BUCKET, expected, engine
        return self._learned[1:]

    def _stops(self, batch: Batch, ledger: Ledger, expected: Expected, times: list[int]) -> Stops:
        """The tightest over the dates of these times, for the campaigns that bid."""
        catalog, count = self.catalog, len(self.catalog.ids)
        bids = np.zeros(count, np.bool_)
        bids[batch.campaign] = True
        own = bids.nonzero()[0]
        row, shared, click = catalog.row[own], catalog.advertiser[own], expected.rates.click[own]

        total = ledger.table(BILLING, catalog.ledger_rows)[row]
        wins, money = np.full(len(own), NO_LIMIT), np.full(len(own), NO_LIMIT)
        for days, time in {catalog.dates(time): time for time in times}.items():
            used = ledger.used(catalog, time)
            left, shared_left = (catalog.limit[each] - used[each] for each in (own, shared))
            shared_left[shared == NONE] = NO_LIMIT
            money = np.minimum(money, np.minimum(left, shared_left)[:, MONEY_COUNTERS].min(axis=1))
            daily = ledger.by_account(catalog, list(map(billing_table, days)), own)
            for period, billing in enumerate((daily, total)):
                limit = catalog.click_limit_by_row[row, period]
                clicks = np.minimum((limit - billing[:, Billing.CLICKS]) / click, NO_LIMIT)
                impressions = left[:, IMPRESSION_COUNTERS][:, period]
                room = np.minimum(impressions, np.ceil(clicks).astype(np.int64))
                wins = np.minimum(wins, room - open_holds(billing)[:, IMPRESSIONS])

        # Without notices every hold expires, so the campaign's ads would be given away for ever.
        probes = np.ceil(1 / notice_rate(catalog, expected.rates)[own]).astype(np.int64) + _PROBES
        probes -= open_holds(total)[:, IMPRESSIONS]
        silent = is_silent(catalog, expected.rates, silent_holds(catalog, ledger))[own]
        wins_left, place = np.full(count, NO_LIMIT), np.empty(count, np.int64)
        wins_left[own] = np.where(silent & catalog.holds[own], np.minimum(wins, probes), wins)
        place[own] = np.arange(len(own))
        bidder = place[batch.campaign]

        # A click holds only a part of its price, but the whole of it should be left to bill.
        is_stopped = batch.charge > np.where(catalog.per_click[own], money, NO_LIMIT)[bidder]
        if len(batch.holds):  # silence is no reason to stop what is billed at the decision
            is_stopped |= (silent & (probes <= 0))[bidder] & (batch.holds > 0)[batch.event]
        return Stops(is_stopped * np.uint8(Reason.LIMIT_REACHED), wins_left)


def _buckets(time: Ints) -> list[int]:
    """A time in each of their buckets."""
    return [each * BUCKET for each in distinct(time // BUCKET)[0]]


def _add_wins(
    charges: Ledger, catalog: Catalog, time: Ints, campaign: Ints, money: Ints, holds: bool
) -> None:
    """To each campaign and its advertiser, in total and on their own dates."""
    total, dated = (BILLING, billing_table) if holds else (TOTAL, day_table)
    column = Billing.HELD_MONEY if holds else MONEY
    shared = catalog.advertiser[campaign] != NONE
    account = np.concatenate([campaign, catalog.advertiser[campaign[shared]]])
    time, money = np.concatenate([time, time[shared]]), np.concatenate([money, money[shared]])
    day = catalog.ordinal_dates(time, account)
    tables = {dated(date.fromordinal(each)): day == each for each in distinct(day)[0]}
    for name, among in (tables | {total: np.ones(len(day), np.bool_)}).items():
        rows = catalog.ledger_rows, catalog.row[account[among]]
        charges.add_wins(name, *rows, column, money[among])
