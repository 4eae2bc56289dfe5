"""Decide for a catalog in which some campaigns hold money, and are billed on a notice.

A campaign of whose wins few are shown could never fill its limits if each open hold took its whole
price. So a hold counts at its `Rates.hold_weight`, here and in the commit. What is *billed* is held
to the limits exactly, whatever the weights.
"""

from dataclasses import replace
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adalloc.allocators.award import ROUNDING
from adalloc.allocators.base import Allocator
from adalloc.engine.billing.evidence import EvidenceReader, RateHistory
from adalloc.engine.billing.expected import Expected, open_holds, uncounted, weights_by_row
from adalloc.engine.billing.holds import would_hold
from adalloc.engine.billing.rates import Rates, learn
from adalloc.engine.candidates import Candidates
from adalloc.engine.decide import Engine, Held, Outcome, Stops
from adalloc.engine.frequency import Caps
from adalloc.model.arrays import Codes, Flags, Floats, Ints, distinct
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, OWN_BID, Catalog
from adalloc.model.counters import (
    HELD,
    IMPRESSION_COUNTERS,
    IMPRESSIONS,
    MONEY,
    MONEY_COUNTERS,
    Billing,
    Results,
)
from adalloc.model.decision import Reason
from adalloc.model.ledger import (
    BILLING,
    TOTAL,
    Ledger,
    billing_beside,
    billing_table,
    billing_tables_at,
    day_table,
    is_notes,
)
from adalloc.model.money import MICROS, NO_LIMIT
from adalloc.model.periods import BUCKET, DAY, MINUTE
from adalloc.model.plan import Plan
from adalloc.model.rate_model import RateModel

_LONG_STEP = 2 * DAY // BUCKET  # further back than any event that is not late


class _Learned(NamedTuple):
    """Restating the campaigns is slow, and is done once a bucket. Stops follow within a minute."""

    bucket: int
    expected: Expected
    engine: Engine
    minute: int
    latest: Rates


class HoldingEngine(Engine):
    """The allocator decides on `Expected` figures, with stops that keep the true limits."""

    def __init__(
        self,
        candidates: Candidates,
        allocator: Allocator,
        plan: Plan | None,
        history: RateHistory,
        rates: RateModel | None = None,
    ) -> None:
        super().__init__(candidates, allocator, plan, rates)
        self._history = history
        self._learned: _Learned | None = None

    @cached_property
    def evidence(self) -> EvidenceReader:
        return EvidenceReader(self.catalog, self._history)

    def tables_for(self, time: Ints) -> set[str]:
        times = _buckets(time)
        days = {day for each in times for day in self.catalog.dates(each)}
        tables = super().tables_for(time) | {BILLING, *map(billing_table, days)}
        if self._learned is None or (time // MINUTE != self._learned.minute).any():
            tables = tables.union(*(billing_tables_at(self.catalog, each) for each in times))
        return tables

    def as_expected(self, batch: Batch) -> tuple[Catalog, Batch]:
        if self._learned is None:
            return self.catalog, batch
        expected = self._learned.expected
        return expected.catalog, expected.rates.expected(self.catalog, batch)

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
        catalog, learned = self.catalog, self._learn(ledger, int(timely.max()))
        bids = learned.expected.rates.expected(
            catalog, batch, True, self.allocator.reserve_click_micros
        )
        holds = would_hold(catalog, batch)
        stops = self._stops(bids, holds, ledger, learned, _buckets(timely))

        weight = learned.latest.hold_weight
        weights, overbooks = weights_by_row(catalog, ledger, weight), (weight < 1).any()
        weighed = bids
        if overbooks:
            weighed, stops = _weighed(bids, np.where(holds, weight[bids.campaign], 1), stops)
        spend = learned.expected.ledger(ledger, learned.latest)
        outcome = learned.engine.decide(weighed, spend, caps, cap_counts, refused, pace, stops)

        won = outcome.campaign != NONE
        is_held = np.append(holds, False)[outcome.bid]
        price, use, money = outcome.charge.copy(), outcome.charge.copy(), outcome.charge.copy()
        held_bids = outcome.bid[is_held]

        def paid(by_bid: Ints) -> Ints:
            return np.asarray(
                np.ceil(by_bid[held_bids] * outcome.share[is_held] - ROUNDING), np.int64
            )

        price[is_held], use[is_held] = paid(bids.price), paid(bids.use)
        money[is_held] += paid(bids.charge) - paid(weighed.charge)
        charges = Ledger({n: t for n, t in outcome.charges.tables.items() if is_notes(n)})
        for events, are_held in ((won & ~is_held, False), (is_held, True)):
            wins = batch.time[events], outcome.campaign[events], money[events]
            if len(wins[0]):
                _add_wins(charges, catalog, *wins, are_held)
        overbooked = Ledger()
        if overbooks:
            spared = batch.time[won], outcome.campaign[won], (money - outcome.charge)[won]
            overbooked = _overbooked(catalog, ledger, weights, charges, *spared)
        _add_results(charges, catalog, outcome)
        held = Held(
            is_held=is_held,
            price=price,
            money=money * is_held,
            overbooked=overbooked,
            is_probe=is_held & learned.latest.is_silent[outcome.campaign],
        )
        return replace(outcome, charge=use, charges=charges, held=held)

    def _learn(self, ledger: Ledger, time: int) -> _Learned:
        learned = self._learned
        if learned and learned.minute == time // MINUTE:
            return learned
        # Sources' clocks differ, so only a long step back counts, as when the clock is reset.
        if learned and 0 <= learned.bucket - time // BUCKET < _LONG_STEP:
            latest = learn(self.evidence, ledger, time, self.chances)
            self._learned = learned._replace(minute=time // MINUTE, latest=latest)
        else:
            expected = Expected(self.catalog, ledger, time, self._history, self.rates)
            engine = Engine(expected.candidates(self.candidates), self.allocator, self.plan)
            self._learned = _Learned(
                bucket=time // BUCKET,
                expected=expected,
                engine=engine,
                minute=time // MINUTE,
                latest=expected.rates,
            )
        return self._learned

    def _stops(
        self, batch: Batch, holds: Flags, ledger: Ledger, learned: _Learned, times: list[int]
    ) -> Stops:
        """The tightest over the dates of these times, for the campaigns that bid."""
        catalog, count, rates = self.catalog, len(self.catalog.ids), learned.latest
        bids, bills_at_once = np.zeros((2, count), np.bool_)
        bids[batch.campaign] = True
        own = bids.nonzero()[0]
        row, shared = catalog.row[own], catalog.advertiser[own]
        click, weight = learned.expected.rates.click[own], rates.hold_weight[own]
        bills_at_once[batch.campaign[~holds]] = True
        # A win that is billed at once takes a whole impression, and any of them may be such a win.
        weight_of_new = np.where(bills_at_once[own], 1, weight)

        total = ledger.table(BILLING, catalog.ledger_rows)[row]
        wins, money = np.full(len(own), NO_LIMIT), np.full(len(own), NO_LIMIT)
        for days, time in {catalog.dates(time): time for time in times}.items():
            used = ledger.used(catalog, time)
            left, shared_left = (catalog.limit[each] - used[each] for each in (own, shared))
            shared_left[shared == NONE] = NO_LIMIT
            money = np.minimum(money, np.minimum(left, shared_left)[:, MONEY_COUNTERS].min(axis=1))
            daily = ledger.by_account(catalog, list(map(billing_table, days)), own)
            for period, billing in enumerate((daily, total)):
                still_open = open_holds(billing)[:, IMPRESSIONS]
                clicks = catalog.click_limit_by_row[row, period] - billing[:, Billing.CLICKS]
                impressions = left[:, IMPRESSION_COUNTERS][:, period] - still_open * weight
                room = np.minimum(np.ceil(clicks / click) - still_open, impressions / weight_of_new)
                wins = np.minimum(wins, np.minimum(room, NO_LIMIT).astype(np.int64))

        place = np.empty(count, np.int64)
        place[own] = np.arange(len(own))
        bidder = place[batch.campaign]
        # A click holds only a part of its price, but the whole of it should be left to bill.
        # So should that of an impression whose hold does not count in full.
        needs_price = catalog.per_click[own] | (weight < 1)
        is_spent = batch.price > np.where(needs_price, money, NO_LIMIT)[bidder]
        obstacle = (is_spent & holds) * np.uint8(Reason.LIMIT_REACHED)

        wins_left, is_probing = np.full(count, NO_LIMIT), np.zeros(count, np.bool_)
        if rates.is_silent.any():
            probes = rates.most_open[own] - open_holds(total)[:, IMPRESSIONS]
            obstacle[holds & ((probes <= 0) & (wins > 0))[bidder]] = Reason.NO_NOTICES
            # Silence is no reason to stop what is billed at the decision.
            is_probing[own] = rates.is_silent[own] & (probes < wins) & ~bills_at_once[own]
            wins = np.where(is_probing[own], probes, wins)
        wins_left[own] = wins
        return Stops(obstacle=obstacle, wins_left=wins_left, is_probing=is_probing)


def _weighed(bids: Batch, weight: Floats, stops: Stops) -> tuple[Batch, Stops]:
    """With each bid's charge at its weight. A floor is met by the whole hold, so it is met here."""
    event, charge = bids.event, bids.charge - uncounted(bids.charge, weight)
    has_own = len(bids.bid_floor) > 0
    floor = bids.bid_floor if has_own else bids.floor[event]
    is_below = bids.charge < floor
    obstacle = np.where(is_below, np.uint8(Reason.BELOW_FLOOR), stops.obstacle)
    is_cut = (charge < floor) & ~is_below
    lowered = (bids.bid_floor if has_own else bids.floor).copy()
    lowered[is_cut if has_own else event[is_cut]] = 0
    floors: dict[str, Any] = {"bid_floor" if has_own else "floor": lowered}
    return bids._replace(charge=charge, **floors), stops._replace(obstacle=obstacle)


def _overbooked(
    catalog: Catalog,
    seen: Ledger,
    weights: Floats,
    charges: Ledger,
    time: Ints,
    campaign: Ints,
    spared: Ints,
) -> Ledger:
    """What was left uncounted of the holds that were open, and of the wins given by the rest.

    The commit must allow at least as much, or it would refuse the same decisions again and again.
    """
    overbooked, rows = Ledger(), catalog.ledger_rows
    if len(time):
        _add_wins(overbooked, catalog, time, campaign, spared, holds=False)
    overbooked = overbooked.with_spans(catalog.spans)
    for name, table in overbooked.tables.items():
        still_open = open_holds(seen.table(billing_beside(name), rows)[:rows])
        new = charges.table(billing_beside(name), rows)[:, HELD]
        table[:, MONEY] += uncounted(still_open[:, MONEY], weights)
        table[:, IMPRESSIONS] = np.ceil((still_open + new)[:, IMPRESSIONS] * (1 - weights))
    return overbooked


def _add_results(charges: Ledger, catalog: Catalog, outcome: Outcome) -> None:
    """The clicks that the wins are expected to bring, and how bids for a target return fared."""

    def add(column: Results, bids: Ints, time: Ints, amounts: Ints) -> None:
        campaign = batch.campaign[bids]
        day = catalog.ordinal_dates(time, campaign)
        charges.add_results(catalog.ledger_rows, catalog.row[campaign], day, column, amounts)

    batch, won = outcome.bids, np.flatnonzero(outcome.campaign != NONE)
    if len(won := won[catalog.per_click[outcome.campaign[won]]]):
        bids = outcome.bid[won]
        chance = batch.use[bids] / np.maximum(batch.price[bids], 1)
        add(Results.EXPECTED_CLICKS, bids, batch.time[won], (chance * MICROS).astype(np.int64))
    if catalog.has_auctions and len(
        bids := np.flatnonzero(catalog.pays[batch.campaign] == OWN_BID)
    ):
        time, is_under = batch.time[batch.event[bids]], outcome.obstacle[bids] == Reason.BELOW_FLOOR
        add(Results.TARGET_BIDS, bids, time, np.ones(len(bids), np.int64))
        add(Results.TARGET_BIDS_UNDER_FLOOR, bids, time, is_under * 1)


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
