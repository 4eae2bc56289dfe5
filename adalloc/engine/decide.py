"""Run an allocator over a batch, against a ledger that it leaves unchanged."""

from dataclasses import dataclass, field
from datetime import date
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from adalloc.allocators.award import DECLINED, OPEN, BatchState, Market
from adalloc.allocators.base import Allocator
from adalloc.compiled import compiled, compiled_in_place
from adalloc.engine.candidates import Candidates
from adalloc.engine.chances import Chances
from adalloc.engine.floors import with_floors
from adalloc.engine.frequency import Caps
from adalloc.model.arrays import Codes, Flags, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import COUNTERS, DAILY_COUNTERS, TOTAL_COUNTERS, UNITS, Results
from adalloc.model.decision import Reason
from adalloc.model.ledger import TOTAL, Ledger, day_table, notes_table, tables_at
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import BUCKET, DAY
from adalloc.model.plan import Plan
from adalloc.model.rate_model import RateModel

_UNIX_DAY = date(1970, 1, 1).toordinal()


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

    charges: Ledger
    cap_use: Ints  # by frequency counter
    bid: Ints  # by event: the one that won, or NONE
    ad: Ints  # by event: its ad, or NONE
    bids: Batch  # as they competed: see `engine.billing.rates.Rates.expected`
    market: Market
    held: "Held | None" = None
    tests: dict[int, tuple[int, int]] = field(default_factory=dict)  # by event: ad and price

    @property
    def share(self) -> Floats:
        """By event: how much of the winner's bid it pays."""
        return self.market.share if len(self.market.share) else np.ones(len(self.bid))

    @property
    def price(self) -> Ints:
        """By event: what is billed, at once or on a notice."""
        return self.charge if self.held is None else self.held.price


class Held(NamedTuple):
    """For an outcome in which some wins may be held. The arrays are by event."""

    is_held: Flags
    price: Ints
    money: Ints  # that is held
    overbooked: Ledger  # by table of what is billed: how far open holds may pass each limit
    is_probe: Flags  # its campaign's notices have stopped, so it says nothing of a rate


class Stops(NamedTuple):
    """What stops a bid, besides the catalog's limits."""

    obstacle: Codes  # by bid
    # By campaign.
    wins_left: Ints
    is_probing: Flags  # whether its wins are so few because its notices have stopped


class Engine:
    """One allocator, serving one catalog under one plan."""

    def __init__(
        self,
        candidates: Candidates,
        allocator: Allocator,
        plan: Plan | None,
        rates: RateModel | None = None,
    ) -> None:
        self.candidates = candidates
        self.catalog = candidates.catalog
        self.allocator = allocator
        self.plan = plan
        self.rates = rates
        self.chances = Chances(self.catalog, rates) if rates else None
        allocator.prepare(self.catalog, plan)

    def in_turn(self, batch: Batch) -> Batch:
        """With only the ads whose turn it is. A batch must pass through this to be decided."""
        return self.candidates.in_turn(batch, self.chances)

    def tables_for(self, time: Ints) -> set[str]:
        """The ledger's tables that events at these times read."""
        buckets = time[_changes(time // BUCKET)].tolist()
        return {TOTAL}.union(
            *(tables_at(self.catalog, at, self.allocator.note_pages) for at in buckets)
        )

    def as_expected(self, batch: Batch) -> tuple[Catalog, Batch]:
        """The limits and bids that the last batch was decided by. See `engine.billing.expected`."""
        return self.catalog, batch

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
        """`refused` marks events that get no ad, with the reason; `pace` is as in `BatchState`."""
        batch = with_floors(batch, self.catalog, self.allocator)
        obstacle, market = self.candidates.obstacles(batch), self._market(batch)
        wins_left = np.full(len(self.catalog.ids), NO_LIMIT)
        if stops is not None:
            obstacle = np.where(obstacle == OPEN, stops.obstacle, obstacle)
            wins_left = stops.wins_left.copy()
        if refused is not None and refused.any():
            obstacle = np.maximum(obstacle, refused[batch.event])
        score = np.full(len(obstacle), DECLINED)
        winner, charge = np.full(batch.size, NONE), np.zeros(batch.size, np.int64)
        cap_room = caps.cap - cap_counts
        pace = batch.time if pace is None else pace
        ledger, charges = Ledger(ledger.tables), Ledger()

        catalog = self.catalog
        for first, last in pairwise(self._date_changes(batch.time)):
            time, bids = int(batch.time[first]), slice(batch.starts[first], batch.starts[last])
            used, notes = ledger.used(catalog, time), self._notes(ledger, time)
            state = BatchState(
                limit=catalog.limit,
                used=used.copy(),
                notes=notes.copy(),
                advertiser=catalog.advertiser,
                priority=catalog.priority,
                penalty=catalog.penalty,
                wins_left=wins_left,
                obstacle=obstacle[bids],
                score=score[bids],
                caps=caps.of_bid[bids],
                cap_room=cap_room,
                cap_near=caps.near,
                pace=pace[first:last],
                winner=winner[first:last],
                charged=charge[first:last],
                remainder=self.allocator.remainder,
                exclusion=catalog.exclusion,
                day_rate=catalog.day_rate if catalog.day_rate.any() else catalog.day_rate[:0],
                product=catalog.ads.product,
                market=market._replace(
                    offer=market.offer[bids],
                    share=market.share[first:last],
                    rival=market.rival[first:last],
                ),
            )
            self.allocator.allocate(batch.between(first, last), state)
            for chosen in (state.winner, state.market.rival):
                chosen[chosen != NONE] += bids.start
            charged = _as_tables(catalog, time, used, state.used, state.notes - notes)
            charges.add(charged)
            if last < batch.size:
                ledger.add(charged.with_spans(catalog.spans))

        if stops is not None and stops.is_probing.any():
            ran_out = (stops.is_probing & (wins_left <= 0))[batch.campaign]
            obstacle[ran_out & (obstacle == Reason.LIMIT_REACHED)] = Reason.NO_NOTICES
        campaign, reason = np.full(len(winner), NONE), np.zeros(len(winner), np.uint8)
        _verdicts(batch.starts, batch.campaign, winner, obstacle, campaign, reason)
        if len(batch.passback):
            reason[np.isnan(market.share)] = Reason.PASSBACK
        if refused is not None:
            reason = np.maximum(reason, refused)
        cap_use = caps.use_by(winner[winner != NONE]) if caps.users else cap_room
        if catalog.has_auctions:
            _add_savings(charges, catalog, batch, winner, market.share)
        return Outcome(
            campaign=campaign,
            charge=charge,
            reason=reason,
            obstacle=obstacle,
            score=score,
            charges=charges,
            cap_use=cap_use,
            bid=winner,
            ad=np.append(batch.ad, NONE)[winner] if len(batch.ad) else campaign,
            bids=batch,
            market=market,
        )

    def _market(self, batch: Batch) -> Market:
        catalog = self.catalog
        if not (catalog.has_auctions or len(batch.passback)):
            return Market()
        return Market(
            pays=catalog.pays,
            owner=catalog.owner,
            offer=(batch.use + catalog.penalty[batch.campaign]).astype(np.float64),
            share=np.ones(batch.size),
            rival=np.full(batch.size, NONE),
            passback_priority=self.allocator.passback_priority,
        )

    def _date_changes(self, time: Ints) -> list[int]:
        """Cuts that leave runs of events with the same local date in every zone."""
        cuts = _changes(time // BUCKET).tolist()
        dates = [self.catalog.dates(int(time[cut])) for cut in cuts]
        changed = (cut for at, cut in enumerate(cuts) if at == 0 or dates[at] != dates[at - 1])
        return [*changed, len(time)]

    def _notes(self, ledger: Ledger, time: int) -> Ints:
        days = self.catalog.dates(time)
        pages = [
            ledger.by_account(self.catalog, [notes_table(day, page) for day in days])
            for page in range(self.allocator.note_pages)
        ]
        return np.concatenate([np.zeros((len(self.catalog.accounts), 0), np.int64), *pages], axis=1)


def _add_savings(
    charges: Ledger, catalog: Catalog, batch: Batch, winner: Ints, share: Floats
) -> None:
    """What an auction's winners would have paid beyond their prices, for the live ratio."""
    won = np.flatnonzero(winner != NONE)
    saved = (batch.use[winner[won]] * (1 - share[won])).astype(np.int64)
    row, day = catalog.row[batch.campaign[winner[won]]], _UNIX_DAY + batch.time[won] // DAY
    charges.add_results(catalog.ledger_rows, row, day, Results.SAVED, saved)


def _changes(values: Ints) -> Ints:
    """Where each run of equal values starts."""
    is_new = np.ones(len(values), np.bool_)
    is_new[1:] = values[1:] != values[:-1]
    return is_new.nonzero()[0]


def _as_tables(catalog: Catalog, time: int, before: Ints, after: Ints, notes: Ints) -> Ledger:
    """Changes by account, as changes to the ledger's tables."""

    def table(amounts: Ints, zone: int) -> Ints:
        by_row = np.zeros((catalog.ledger_rows, UNITS), np.int64)
        _by_row(amounts, row, zones, zone, by_row)
        return by_row

    changed = _changed(before, after, notes)
    used, notes = after[changed] - before[changed], notes[changed]
    row, zones = catalog.row[changed], catalog.zone[changed]
    charges = Ledger({TOTAL: table(used[:, TOTAL_COUNTERS], NONE)})
    for zone, day in enumerate(catalog.dates(time)):
        tables = {day_table(day): table(used[:, DAILY_COUNTERS], zone)}
        for page in range(notes.shape[1] // UNITS):
            columns = slice(UNITS * page, UNITS * (page + 1))
            tables[notes_table(day, page)] = table(notes[:, columns], zone)
        charges.add(Ledger(tables))
    return charges


@compiled
def _changed(before: Ints, after: Ints, notes: Ints) -> Ints:
    """The accounts that were charged, or whose notes changed."""
    accounts, count = np.empty(len(before), np.int64), 0
    for account in range(len(before)):
        differs = 0
        for counter in range(COUNTERS):
            differs |= before[account, counter] ^ after[account, counter]
        for column in range(notes.shape[1]):
            differs |= notes[account, column]
        if differs:
            accounts[count], count = account, count + 1
    return accounts[:count]


@compiled_in_place
def _by_row(amounts: Ints, row: Ints, zone: Ints, only_zone: int, table: Ints) -> None:
    for account in range(len(row)):
        if only_zone == NONE or zone[account] == only_zone:
            for unit in range(UNITS):
                table[row[account], unit] = amounts[account, unit]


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
