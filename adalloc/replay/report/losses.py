"""Put each bid that a replay lost down to the cause without which it might have won.

What stopped a bid is not always that cause. In a day, a week, a month or a flight whose limit was
used up, the campaign could have won no more, whoever else bid. And a bid that a cap, a schedule or
its pacing stopped may have been outbid anyway.
"""

from typing import NamedTuple

import numpy as np

from adalloc.allocators.adaptive.tiers import tiers_of
from adalloc.compiled import compiled_in_place
from adalloc.engine.decide import Outcome
from adalloc.model.arrays import Codes, Flags, Floats, Ints
from adalloc.model.batch import Batch, Chunk
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.causes import FULL, LOSSES, TRIFLE, Cause, outbid_and_capped
from adalloc.model.counters import COUNTER_OF, COUNTER_ROWS, IS_DAILY, MONEY, UNIT_OF
from adalloc.model.due import due_between, is_house_ad
from adalloc.model.ledger import Ledger
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import DAY, DAY_WINDOW, FOR_EVER, bounds_by_zone
from adalloc.monitor.pace import TOLERANCE
from adalloc.replay.report.bid_results import ELIGIBLE, BidResult
from adalloc.replay.visits import VisitLog
from adalloc.trainer.rehearsal import Rehearsal

_RIVALS_KEPT = 12
# A day's counts have two columns beyond the `BidResult`s, and losses one beyond the `Cause`s. The
# last of either has the bids that lost to a weaker one or to none. They are also counted elsewhere.
_CAPPED_AND_OUTBID, _PASSED = len(BidResult), -1
_OUTBID, _CAPPED = int(BidResult.OUTBID), int(BidResult.FREQUENCY_CAP)
_HELD_BACK = int(BidResult.HELD_BACK)
_OFF_SCHEDULE, _NOT_RUNNING = int(BidResult.OFF_SCHEDULE), int(BidResult.NOT_RUNNING)
_AS_CAUSES = {each: Cause[each.name] for each in BidResult if each.name in Cause.__members__}


class CampaignLosses(NamedTuple):
    won: int
    lost: Floats  # by `Cause`
    rivals: list[str]  # those that outbid it, the most often first
    is_house_ad: bool


class _Rivals(NamedTuple):
    """By campaign: the few that outbid it most often, by Metwally et al.'s Space-Saving."""

    campaign: Ints
    times: Ints


class Losses:
    """Follows one run, and judges losses at the end of each window that they are in."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog, count = catalog, len(catalog.ids)
        self._ledger, self._time, self._next_midnight = Ledger(), 0, 0
        self._first_time = self._last_time = 0
        self._tier = tiers_of(catalog)
        self._today = np.zeros((count, len(BidResult) + 2), np.int64)
        self._won, self._lost = np.zeros(count, np.int64), np.zeros((count, len(Cause) + 1))
        # By window, from the shortest: the wins and the losses in it so far.
        self._open = {
            window: (np.zeros_like(self._won), np.zeros_like(self._lost))
            for window in (*catalog.spans, FOR_EVER)
        }
        self._visits, self._capped_days = VisitLog(catalog), list[Ints]()
        self._rivals_today, self._rivals = (
            _Rivals(*np.zeros((2, count, _RIVALS_KEPT), np.int64)) for _ in range(2)
        )

    def add(self, ledger: Ledger, part: Chunk, outcome: Outcome, results: Codes) -> None:
        """The ledger must hold the part's charges."""
        catalog, batch, self._ledger = self._catalog, part.batch, ledger
        if catalog.capped.any():
            is_capped = catalog.capped[batch.campaign] & (results < ELIGIBLE.stop)
            self._visits.add(part.arrivals, batch.keep_bids(is_capped), part.timely)
        clock, first = np.maximum.accumulate(np.where(part.refused == 0, batch.time, 0)), 0
        while catalog.ids and first < batch.size:
            if (time := int(clock[first])) >= self._next_midnight:
                self._settle(time)
                self._time, self._next_midnight = time, int(catalog.day_bounds(time)[1].min())
            last = int(np.searchsorted(clock, self._next_midnight))
            ranks = self._tier, catalog.penalty
            _count(
                batch, first, last, outcome.bid, results, *ranks, self._today, self._rivals_today
            )
            self._first_time = self._first_time or time
            self._last_time, first = max(self._last_time, int(clock[last - 1])), last

    def all(self) -> list[CampaignLosses]:
        """By campaign, once the run has ended."""
        ids = self._catalog.ids
        if not ids:
            return []
        self._settle(None)
        self._judge_caps()
        rivals = [
            [ids[names[at]] for at in np.argsort(-counts) if counts[at] > TRIFLE * counts.sum()]
            for names, counts in zip(*self._rivals, strict=True)
        ]
        house_ads, lost = is_house_ad(self._catalog).tolist(), self._lost[:, :_PASSED]
        return list(map(CampaignLosses, self._won.tolist(), lost, rivals, house_ads))

    def _judge_caps(self) -> None:
        """Share out each capped campaign's losses between its rivals and its caps, day by day."""
        catalog, bids = self._catalog, np.array(self._capped_days, np.float64)
        contested = bids[..., [_OUTBID, _CAPPED, _CAPPED_AND_OUTBID]].sum(axis=2)
        if not bids[..., [_OUTBID, _CAPPED_AND_OUTBID]].any():
            return
        span = self._first_time, self._last_time + 1
        visits = self._visits.between(span[0] - DAY, span[1])
        alone = Rehearsal(catalog, visits, np.ones(len(catalog.ids)), span).reach(catalog)
        eligible = bids[..., ELIGIBLE].sum(axis=2) + bids[..., _CAPPED_AND_OUTBID]
        without_rivals = alone[catalog.capped] * eligible - bids[..., BidResult.WON]
        gains = without_rivals.clip(0, contested - bids[..., _CAPPED]), bids[..., _CAPPED]
        lost = np.stack(outbid_and_capped(contested, *gains), axis=2).sum(axis=0)
        cells = np.flatnonzero(catalog.capped)[:, None], [Cause.OUTBID, Cause.FREQUENCY_CAP]
        self._lost[cells] = (
            lost * (self._lost[cells].sum(axis=1) / lost.sum(axis=1).clip(1))[:, None]
        )

    def _settle(self, now: int | None) -> None:
        """Judge the windows that have ended by now; with None, all of them."""
        catalog = self._catalog

        def bounds(window: str) -> tuple[Ints, Flags]:
            """When it began for each account, and whether it is over for each campaign."""
            start, end = (each[catalog.zone] for each in bounds_by_zone(window, *present))
            return start, end[: len(catalog.ids)] <= (end.max() if now is None else now)

        present = self._time, catalog.zones
        won, lost = self._close_day(bounds(DAY_WINDOW)[1])
        for window, (open_won, open_lost) in self._open.items():
            start, is_over = bounds(window)
            among = np.array([each.window == window for each in COUNTER_ROWS])
            limit, fill = self._fullest_limit(self._fills(), among)
            is_over |= fill < 0  # it has no such limit
            open_won += won
            open_lost += lost
            won, lost = open_won * is_over, open_lost * is_over[:, None]
            open_won[is_over] = open_lost[is_over] = 0
            lost = _blamed(lost, won, limit, fill >= FULL)
            if now is None:  # a budget whose window outlasts the log has been kept for the rest
                limit, fill = self._fullest_limit(self._paces(start), among & (UNIT_OF == MONEY))
                is_passing = lost[:, _PASSED] > TRIFLE * (won + lost[:, :LOSSES].sum(axis=1))
                lost = _blamed(lost, won, limit, is_passing & (fill >= 1 - TOLERANCE))
        self._won += won
        self._lost += lost

    def _close_day(self, is_over: Flags) -> tuple[Ints, Floats]:
        """Take these campaigns' counts, and return them as wins and losses."""
        catalog, count = self._catalog, len(is_over)
        bids = self._today * is_over[:, None]
        limit, fill = self._fullest_limit(self._fills(), np.ones(len(COUNTER_ROWS), np.bool_))
        won, lost = bids[:, BidResult.WON], np.zeros(self._lost.shape)
        lost[:, [*_AS_CAUSES.values(), _PASSED]] = bids[:, [*_AS_CAUSES, _PASSED]]
        lost[np.arange(count), limit] += bids[:, BidResult.LIMIT_REACHED]
        lost[:, Cause.OUTBID] += bids[:, _CAPPED_AND_OUTBID]  # until `_judge_caps`

        # Running on another day would not make up a daily goal.
        is_daily = (catalog.limit[:count, IS_DAILY] != NO_LIMIT).any(axis=1)
        is_day_off = is_daily & ~bids[:, ELIGIBLE].any(axis=1)
        lost[is_day_off, Cause.NOT_RUNNING] += lost[is_day_off, Cause.OFF_SCHEDULE]
        lost[is_day_off, Cause.OFF_SCHEDULE] = 0

        lost = _blamed(lost, won, limit, fill >= FULL)
        is_contested = lost[:, [Cause.OUTBID, Cause.FREQUENCY_CAP]].any(axis=1)
        self._capped_days.append((bids.T * is_contested).T[catalog.capped])
        _merge(self._rivals, self._rivals_today, np.flatnonzero(is_contested))
        self._today[is_over] = self._rivals_today.times[is_over] = 0
        return won, lost

    def _fills(self) -> Floats:
        """By account and counter: the share of its limit that is used."""
        catalog = self._catalog
        fill, billed = np.full(catalog.limit.shape, -1.0), self._ledger.billed(catalog, self._time)
        np.maximum.at(fill.T, COUNTER_OF, _fill(billed, catalog.booked).T)
        return fill

    def _paces(self, start: Ints) -> Floats:
        """As `_fills`, of what has been due since these times, which are by account."""
        catalog, due = self._catalog, self._catalog.limit.copy()
        span = np.maximum(start, self._first_time), self._last_time
        due[catalog.resources] = due_between(catalog, np.zeros(len(catalog.resources[0])), *span)
        return _fill(self._ledger.used(catalog, self._time), np.maximum(due, 1))

    def _fullest_limit(self, fill: Floats, among: Flags) -> tuple[Ints, Floats]:
        """By campaign, of these counters: its own or its advertiser's, as a cause, and how full."""
        catalog, count = self._catalog, len(self._catalog.ids)
        fill = np.where(among, fill, -1)
        shared = np.append(fill.max(axis=1), -1)[catalog.advertiser]
        fills = np.column_stack([np.full(count, -0.5), shared, fill[:count]])
        causes = np.array([Cause.HELD_BACK, *range(Cause.ADVERTISER_BUDGET, LOSSES)])
        return causes[-1 - fills[:, ::-1].argmax(axis=1)], fills.max(axis=1)  # its own, in a tie


def _fill(used: Ints, limit: Ints) -> Floats:
    """The share of each limit that is used, up to `FULL`; or −1 where there is none."""
    return np.where(limit == NO_LIMIT, -1, np.minimum((used + 1e-9) / (limit + 1e-9), FULL))


def _blamed(lost: Floats, won: Ints, limit: Ints, binds: Flags) -> Floats:
    """With every loss put down to a limit that binds, unless a stronger bid won every time."""
    eligible, blamed = lost[:, :LOSSES].sum(axis=1), lost.copy()
    at = np.flatnonzero(binds & (won + eligible + lost[:, _PASSED] > lost[:, Cause.OUTBID]))
    blamed[at, :LOSSES] = blamed[at, _PASSED] = blamed[at, Cause.OFF_SCHEDULE] = 0
    blamed[at, limit[at]] = eligible[at]
    return blamed


@compiled_in_place
def _count(
    batch: Batch,
    first: int,
    last: int,
    winning_bid: Ints,
    results: Codes,
    tier: Ints,
    penalty: Ints,
    counts: Ints,
    rivals: _Rivals,
) -> None:
    for event in range(first, last):
        best = winning_bid[event]
        for bid in range(batch.starts[event], batch.starts[event + 1]):
            ours, result = batch.campaign[bid], np.int64(results[bid])
            is_weaker, is_stronger = False, True
            if best != NONE:
                theirs = batch.campaign[best]
                rank = tier[ours], batch.use[bid] + penalty[ours]
                winning = tier[theirs], batch.use[best] + penalty[theirs]
                is_weaker, is_stronger = rank < winning, rank > winning
            if result == _CAPPED and is_weaker:
                result = np.int64(_CAPPED_AND_OUTBID)
            elif result == _HELD_BACK and is_weaker:
                result = np.int64(_OUTBID)
            elif result == _OFF_SCHEDULE and (is_weaker or batch.charge[bid] < batch.floor[event]):
                result = np.int64(_NOT_RUNNING)
            counts[ours, result] += 1
            counts[ours, _PASSED] += is_stronger and result in (_OUTBID, _HELD_BACK)
            if best != NONE and result in (_OUTBID, _CAPPED_AND_OUTBID):
                _note(rivals, ours, batch.campaign[best], 1)


@compiled_in_place
def _merge(rivals: _Rivals, more: _Rivals, campaigns: Ints) -> None:
    for ours in campaigns:
        for at in range(_RIVALS_KEPT):
            if more.times[ours, at]:
                _note(rivals, ours, more.campaign[ours, at], more.times[ours, at])


@compiled_in_place
def _note(rivals: _Rivals, ours: int, theirs: int, times: int) -> None:
    """A rival that is not listed takes over the place, and the count, of the least."""
    place = 0
    for at in range(_RIVALS_KEPT):
        if rivals.campaign[ours, at] == theirs:
            place = at
            break
        if rivals.times[ours, at] < rivals.times[ours, place]:
            place = at
    rivals.campaign[ours, place] = theirs
    rivals.times[ours, place] += times
