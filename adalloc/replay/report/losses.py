"""Put each bid that a replay lost down to the cause without which it might have won.

What stopped a bid is not always that cause. On a day when a limit was used up, the campaign could
have won no more, whoever else bid. And a bid that a cap stopped may have been outbid anyway.
"""

from typing import NamedTuple

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.engine.decide import Outcome
from adalloc.model.arrays import Codes, Flags, Floats, Ints
from adalloc.model.batch import Batch, Chunk
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.causes import FULL, LOSSES, TRIFLE, Cause
from adalloc.model.counters import COUNTER_OF, IS_TOTAL
from adalloc.model.due import is_house_ad
from adalloc.model.ledger import Ledger
from adalloc.model.money import NO_LIMIT
from adalloc.replay.report.bid_results import BidResult

_RIVALS_KEPT = 12
_CAPPED_AND_OUTBID = len(BidResult)
_OUTBID, _CAPPED = int(BidResult.OUTBID), int(BidResult.FREQUENCY_CAP)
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
    """Follows one run, and settles each campaign's day when its local date changes."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog, count = catalog, len(catalog.ids)
        self._ledger, self._time, self._next_midnight = Ledger(), 0, 0
        self._today = np.zeros((count, len(BidResult) + 1), np.int64)
        self._won, self._lost = np.zeros(count, np.int64), np.zeros((count, len(Cause)))
        self._rivals_today, self._rivals = (
            _Rivals(*np.zeros((2, count, _RIVALS_KEPT), np.int64)) for _ in range(2)
        )

    def add(self, ledger: Ledger, part: Chunk, outcome: Outcome, results: Codes) -> None:
        """The ledger must hold the part's charges."""
        catalog, batch, self._ledger = self._catalog, part.batch, ledger
        clock, first = np.maximum.accumulate(np.where(part.refused == 0, batch.time, 0)), 0
        while catalog.ids and first < batch.size:
            if (time := int(clock[first])) >= self._next_midnight:
                self._settle(catalog.day_bounds(self._time)[1][: len(catalog.ids)] <= time)
                self._time, self._next_midnight = time, int(catalog.day_bounds(time)[1].min())
            last = int(np.searchsorted(clock, self._next_midnight))
            ranks = catalog.priority, catalog.penalty
            _count(
                batch, first, last, outcome.bid, results, *ranks, self._today, self._rivals_today
            )
            first = last

    def all(self) -> list[CampaignLosses]:
        """By campaign, once the run has ended."""
        ids = self._catalog.ids
        if not ids:
            return []
        self._settle(np.ones(len(ids), np.bool_))
        limit, fill = self._fullest_limit(among=IS_TOTAL)
        lost = _blamed(self._lost, self._won, limit, fill)
        rivals = [
            [ids[names[at]] for at in np.argsort(-counts) if counts[at] > TRIFLE * counts.sum()]
            for names, counts in zip(*self._rivals, strict=True)
        ]
        house_ads = is_house_ad(self._catalog).tolist()
        return list(map(CampaignLosses, self._won.tolist(), lost, rivals, house_ads))

    def _settle(self, is_over: Flags) -> None:
        bids, each = self._today * is_over[:, None], np.arange(len(is_over))
        limit, fill = self._fullest_limit(among=np.ones(len(IS_TOTAL), np.bool_))
        lost = np.zeros(self._lost.shape)
        lost[:, list(_AS_CAUSES.values())] = bids[:, list(_AS_CAUSES)]
        lost[each, limit] += bids[:, BidResult.LIMIT_REACHED]
        worse = np.where(bids[:, _CAPPED] > bids[:, _OUTBID], Cause.FREQUENCY_CAP, Cause.OUTBID)
        lost[each, worse] += bids[:, _CAPPED_AND_OUTBID]
        lost = _blamed(lost, bids[:, BidResult.WON], limit, fill)

        self._won += bids[:, BidResult.WON]
        self._lost += lost
        _merge(self._rivals, self._rivals_today, np.flatnonzero(lost[:, Cause.OUTBID]))
        self._today[is_over] = self._rivals_today.times[is_over] = 0

    def _fullest_limit(self, among: Flags) -> tuple[Ints, Floats]:
        """By campaign, of these counters: its own or its advertiser's, as a cause, and how full."""
        catalog, ledger, count = self._catalog, self._ledger, len(self._catalog.ids)
        fill = np.full(catalog.limit.shape, -1.0)
        np.maximum.at(
            fill.T, COUNTER_OF, _fill(ledger.billed(catalog, self._time), catalog.booked).T
        )
        fill[:, ~among] = -1
        shared = np.append(fill.max(axis=1), -1)[catalog.advertiser]
        fills = np.column_stack([np.full(count, -0.5), shared, fill[:count]])
        causes = np.array([Cause.HELD_BACK, *range(Cause.ADVERTISER_BUDGET, LOSSES)])
        return causes[-1 - fills[:, ::-1].argmax(axis=1)], fills.max(axis=1)  # its own, in a tie


def _fill(used: Ints, limit: Ints) -> Floats:
    """The share of each limit that is used, up to `FULL`; or −1 where there is none."""
    return np.where(limit == NO_LIMIT, -1, np.minimum((used + 1e-9) / (limit + 1e-9), FULL))


def _blamed(lost: Floats, won: Ints, limit: Ints, fill: Floats) -> Floats:
    """With every loss put down to a full limit, unless the campaign was always outbid."""
    eligible, blamed = lost[:, :LOSSES].sum(axis=1), lost.copy()
    at = np.flatnonzero((fill >= FULL) & (won + eligible > lost[:, Cause.OUTBID]))
    blamed[at, :LOSSES] = 0
    blamed[at, limit[at]] = eligible[at]
    return blamed


@compiled_in_place
def _count(
    batch: Batch,
    first: int,
    last: int,
    winning_bid: Ints,
    results: Codes,
    priority: Ints,
    penalty: Ints,
    counts: Ints,
    rivals: _Rivals,
) -> None:
    for event in range(first, last):
        best = winning_bid[event]
        for bid in range(batch.starts[event], batch.starts[event + 1]):
            ours, result = batch.campaign[bid], np.int64(results[bid])
            if result == _CAPPED and best != NONE:
                theirs = batch.campaign[best]
                rank = priority[ours], batch.use[bid] + penalty[ours]
                if rank < (priority[theirs], batch.use[best] + penalty[theirs]):
                    result = np.int64(_CAPPED_AND_OUTBID)
            counts[ours, result] += 1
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
