"""Run an allocator over a batch, and make its postings. The ledger is left unchanged."""

from dataclasses import dataclass, field
from datetime import date
from functools import cached_property

import numpy as np

from adalloc.allocators.award import DECLINED, OPEN, AuctionState, BatchState
from adalloc.allocators.base import Allocator
from adalloc.compiled import compiled_in_place
from adalloc.engine.bidders import BidderAccounts, DateRun, date_runs
from adalloc.engine.billing.evidence import EvidenceReader, RateHistory
from adalloc.engine.billing.expected import Expected
from adalloc.engine.billing.pending import Held, PendingBids
from adalloc.engine.candidates import Candidates
from adalloc.engine.chances import Chances
from adalloc.engine.floors import with_floors
from adalloc.engine.frequency import Caps
from adalloc.model.arrays import Codes, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.columns import OWN_BID
from adalloc.model.counters import UNITS, Results
from adalloc.model.decision import Reason
from adalloc.model.ledger import (
    TOTAL,
    Ledger,
    LedgerTable,
    Postings,
    billing_tables,
    billing_tables_at,
    notes_table,
    tables_at,
)
from adalloc.model.money import MICROS, NO_LIMIT
from adalloc.model.periods import BUCKET, DAY, MINUTE
from adalloc.model.plan import Plan
from adalloc.model.rate_model import RateModel

_UNIX_DAY = date(1970, 1, 1).toordinal()
_LONG_STEP = 2 * DAY // BUCKET  # further back than any event that is not late
_UNSET = np.zeros((0, 0), np.int64)


@dataclass(frozen=True)
class Outcome:
    """What a batch comes to, if it is committed."""

    # By event.
    campaign: Ints  # or NONE
    charge: Ints  # for a win that is held, what it is expected to bill
    reason: Codes
    # By bid.
    obstacle: Codes
    score: Floats

    charges: Postings
    cap_use: Ints  # by frequency counter
    bid: Ints  # by event: the one that won, or NONE
    ad: Ints  # by event: its ad, or NONE
    bids: Batch  # as they competed: see `engine.billing.rates.Rates.expected`
    market: AuctionState
    held: Held | None = None
    tests: dict[int, tuple[int, int]] = field(default_factory=dict)  # by event: ad and price

    @property
    def share(self) -> Floats:
        """By event: how much of the winner's bid it pays."""
        return self.market.share if len(self.market.share) else np.ones(len(self.bid))

    @property
    def price(self) -> Ints:
        """By event: what is billed, at once or on a notice."""
        return self.charge if self.held is None else self.held.price_micros


class Engine:
    """One allocator, serving one catalog under one plan.

    Holds cost nothing until a campaign has them, or `may_hold` is set. From then on the allocator
    is given `Expected` figures, which are learned with the help of `history`.
    """

    def __init__(
        self,
        candidates: Candidates,
        allocator: Allocator,
        plan: Plan | None,
        rates: RateModel | None = None,
        *,
        history: RateHistory | None = None,
        may_hold: bool = False,
    ) -> None:
        self.candidates = candidates
        self.catalog = candidates.catalog
        self.allocator = allocator
        self.plan = plan
        self.rates = rates
        self.chances = Chances(self.catalog, rates) if rates else None
        self.may_hold = may_hold or bool(self.catalog.holds.any())
        self._history = history or {}
        self._expected: Expected | None = None
        self._bucket = self._minute = NONE  # when its limits, and its latest rates, were learned
        allocator.prepare(self.catalog, plan)

    @cached_property
    def evidence(self) -> EvidenceReader:
        return EvidenceReader(self.catalog, self._history)

    @property
    def paced(self) -> Catalog:
        """The catalog with the limits that the last batch was paced by."""
        return self._expected.catalog if self._expected else self.catalog

    def in_turn(self, batch: Batch) -> Batch:
        """With only the ads whose turn it is. A batch must pass through this to be decided."""
        return self.candidates.in_turn(batch, self.chances)

    def tables_for(self, time: Ints) -> set[LedgerTable]:
        """The ledger's tables that events at these times read."""
        catalog, tables = self.catalog, {TOTAL}
        learns = self.may_hold and (time // MINUTE != self._minute).any()
        for run in date_runs(catalog, time):
            tables |= tables_at(catalog, run.time, self.allocator.note_pages)
            if learns:
                tables |= billing_tables_at(catalog, run.time)
            elif self.may_hold:
                tables.update(*(billing_tables(catalog, day) for day in run.days))
        return tables

    def as_expected(self, batch: Batch) -> Batch:
        """With each bid at what it is expected to bill, by the rates of the last batch."""
        return self._expected.rates.expected(self.catalog, batch) if self._expected else batch

    def decide(
        self,
        batch: Batch,
        ledger: Ledger,
        caps: Caps,
        cap_counts: Ints,
        refused: Codes | None = None,
        pace: Ints | None = None,
    ) -> Outcome:
        """`refused` marks events that get no ad, with the reason; `pace` is as in `BatchState`."""
        catalog, runs = self.catalog, date_runs(self.catalog, batch.time)
        everyone = self.allocator.reads_every_account
        bidders = BidderAccounts(
            catalog, np.arange(len(catalog.ids)) if everyone else batch.campaign
        )

        # 1. Value the bids, and find those that cannot win.
        pending = self._pending(batch, ledger, bidders, refused) if self.may_hold else None
        batch = with_floors(pending.bids if pending else batch, catalog, self.allocator)
        obstacle = self.candidates.obstacles(batch)
        if pending:
            obstacle = np.where(obstacle == OPEN, pending.obstacle, obstacle)
        if refused is not None and refused.any():
            obstacle = np.maximum(obstacle, batch.by_bid(refused))

        # 2. Award the events, one run of dates at a time.
        wins_left = pending.wins_left if pending else np.full(len(bidders.rows), NO_LIMIT)
        state = BatchState(
            limit=self.paced.limit,
            used=_UNSET,
            notes=_UNSET,
            campaign_resources=self.paced.campaign_resources,
            advertiser=catalog.advertiser,
            priority=catalog.priority,
            penalty=self.paced.penalty,
            wins_left=bidders.spread(wins_left),
            obstacle=obstacle,
            score=np.full(len(obstacle), DECLINED),
            caps=caps.of_bid,
            cap_room=caps.cap - cap_counts,
            cap_near=caps.near,
            pace=batch.time if pace is None else pace,
            winner=np.full(batch.size, NONE),
            charged=np.zeros(batch.size, np.int64),
            remainder=self.allocator.remainder,
            exclusion=catalog.exclusion,
            day_rate=catalog.day_rate if catalog.has_day_rates else catalog.day_rate[:0],
            product=catalog.ads.product,
            market=self._market(batch),
        )
        postings = self._allocate(batch, state, runs, ledger, bidders, pending)
        if pending and pending.is_probing.any():
            ran_out = pending.is_probing & (state.wins_left[batch.campaign] <= 0)
            obstacle[ran_out & (obstacle == Reason.LIMIT_REACHED)] = Reason.NO_NOTICES
        winner, market = state.winner, state.market
        campaign, reason = np.full(len(winner), NONE), np.zeros(len(winner), np.uint8)
        _verdicts(batch.starts, batch.campaign, winner, obstacle, campaign, reason)
        if len(batch.passback):
            reason[np.isnan(market.share)] = Reason.PASSBACK
        if refused is not None:
            reason = np.maximum(reason, refused)

        # 3. Post the wins, as billed or as pending.
        held, charge = None, state.charged
        if pending:
            share = market.share if len(market.share) else np.ones(batch.size)
            held, charge = pending.post(
                postings, runs, winner=winner, campaign=campaign, counted_micros=charge, share=share
            )
        else:
            bidders.post_wins(postings, runs, campaign=campaign, micros=charge)
        outcome = Outcome(
            campaign=campaign,
            charge=charge,
            reason=reason,
            obstacle=obstacle,
            score=state.score,
            charges=postings,
            cap_use=caps.use_by(winner[winner != NONE]) if caps.users else state.cap_room,
            bid=winner,
            ad=np.append(batch.ad, NONE)[winner] if len(batch.ad) else campaign,
            bids=batch,
            market=market,
            held=held,
        )
        _post_results(outcome, catalog)
        return outcome

    def _pending(
        self, batch: Batch, ledger: Ledger, bidders: BidderAccounts, refused: Codes | None
    ) -> PendingBids | None:
        if not len(timely := batch.time if refused is None else batch.time[refused == 0]):
            return None
        expected = self._learn(ledger, int(timely.max()))
        times = list({run.days: run.time for run in date_runs(self.catalog, timely)}.values())
        return PendingBids(
            expected, batch, ledger, bidders, times, self.allocator.reserve_click_micros
        )

    def _learn(self, ledger: Ledger, time: int) -> Expected:
        """The limits are restated once a bucket, and the rates that stop a campaign once a
        minute."""
        # Sources' clocks differ, so only a long step back counts, as when the clock is reset.
        if self._expected is None or not 0 <= self._bucket - time // BUCKET < _LONG_STEP:
            self._expected = Expected(self.catalog, ledger, time, self._history, self.rates)
            self.allocator.prepare(self._expected.catalog, self.plan)
            self._bucket = time // BUCKET
        elif self._minute != time // MINUTE:
            self._expected.update(ledger, time)
        self._minute = time // MINUTE
        return self._expected

    def _allocate(
        self,
        batch: Batch,
        state: BatchState,
        runs: list[DateRun],
        ledger: Ledger,
        bidders: BidderAccounts,
        pending: PendingBids | None,
    ) -> Postings:
        """Fill in `state`, and return the changes to the allocator's notes."""
        catalog, accounts, noted = self.catalog, bidders.accounts, Postings(bidders.rows)
        counted = Ledger()  # by the allocator, in the runs before
        for run in runs:
            events = run.events
            bids = slice(batch.starts[events.start], batch.starts[events.stop])
            used = pending.used(run.time) if pending else ledger.used(catalog, run.time, accounts)
            if counted.tables:
                used += counted.used(catalog, run.time, accounts)
            pages = [
                [notes_table(day, page) for day in run.days]
                for page in range(self.allocator.note_pages if catalog.ids else 0)
            ]
            notes = np.zeros((len(accounts), UNITS * len(pages)), np.int64)
            for page, names in enumerate(pages):
                columns = notes[:, UNITS * page : UNITS * (page + 1)]
                columns += ledger.by_account(catalog, names, accounts)
                if counted.tables:
                    columns += counted.by_account(catalog, names, accounts)

            part = state._replace(used=bidders.spread(used), notes=bidders.spread(notes))
            if len(runs) == 1:
                self.allocator.allocate(batch, part)
            else:
                part = _part_of(part, events, bids)
                self.allocator.allocate(batch.between(events.start, events.stop), part)
                for chosen in (part.winner, part.market.rival):
                    chosen[chosen != NONE] += bids.start

            own, change = Postings(bidders.rows), part.notes[accounts] - notes
            for page, names in enumerate(pages):
                bidders.post(own, names, change[:, UNITS * page : UNITS * (page + 1)])
            for name, table in own.tables.items():
                noted.add(name, table)
            if run is not runs[-1]:
                campaign = np.append(batch.campaign, NONE)[state.winner]
                bidders.post_wins(own, [run], campaign=campaign, micros=state.charged)
                counted.add(own.with_spans(catalog.spans))
        return noted

    def _market(self, batch: Batch) -> AuctionState:
        catalog = self.catalog
        if not (catalog.has_auctions or len(batch.passback)):
            return AuctionState()
        return AuctionState(
            pays=catalog.pays,
            owner=catalog.owner,
            offer=(batch.use + self.paced.penalty[batch.campaign]).astype(np.float64),
            share=np.ones(batch.size),
            rival=np.full(batch.size, NONE),
            passback_priority=self.allocator.passback_priority,
        )


def _part_of(state: BatchState, events: slice, bids: slice) -> BatchState:
    """A view of the state for some of the events, and their bids."""
    market = state.market
    return state._replace(
        obstacle=state.obstacle[bids],
        score=state.score[bids],
        caps=state.caps[bids],
        pace=state.pace[events],
        winner=state.winner[events],
        charged=state.charged[events],
        market=market._replace(
            offer=market.offer[bids], share=market.share[events], rival=market.rival[events]
        ),
    )


def _post_results(outcome: Outcome, catalog: Catalog) -> None:
    """Note what the status page needs to know of auctions and of bids for clicks."""
    batch, postings = outcome.bids, outcome.charges

    def add(column: Results, bids: Ints, time: Ints, amounts: Ints) -> None:
        campaign = batch.campaign[bids]
        day = catalog.ordinal_dates(time, campaign)
        postings.add_results(catalog.row[campaign], day, column, amounts)

    if not (catalog.has_auctions or catalog.has_click_prices):
        return
    won = np.flatnonzero(outcome.campaign != NONE)
    if catalog.has_auctions:
        saved = (batch.use[outcome.bid[won]] * (1 - outcome.share[won])).astype(np.int64)
        row, utc_day = catalog.row[outcome.campaign[won]], _UNIX_DAY + batch.time[won] // DAY
        postings.add_results(row, utc_day, Results.SAVED, saved)
    if outcome.held is None:
        return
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


@compiled_in_place
def _verdicts(
    starts: Ints, bidder: Ints, winner: Ints, obstacle: Codes, campaign: Ints, reason: Codes
) -> None:
    for event in range(len(winner)):
        if winner[event] != NONE:
            campaign[event] = bidder[winner[event]]
            continue
        reason[event] = Reason.NO_CANDIDATES.value
        for bid in range(starts[event], starts[event + 1]):
            stopped_at = Reason.HELD_BACK.value if obstacle[bid] == OPEN else obstacle[bid]
            reason[event] = max(reason[event], stopped_at)
