"""The offline optimum of a log: the most that any allocator could have earned on it.

Impressions may be split, and every money and impression limit holds for each of its periods.
Pacing, priorities and frequency caps are left out, which can only raise the figure. So is
exclusion among imps that have different bids, and by all but one of a campaign's labels.

An auction's bid counts in full, so there the optimum is the best *liquid welfare*: each
advertiser's value, cut at its budgets. Beside it stands the revenue of hindsight's pacing
equilibrium.
"""

from collections.abc import Callable, Iterator
from datetime import date
from os import SEEK_END
from typing import IO, Any

import numpy as np
from scipy import sparse

from adalloc.allocators.solver.dual import Bids, Problem, Solution, solve
from adalloc.allocators.solver.equilibrium import Bidders, Lots, equilibrium
from adalloc.allocators.solver.incidence import uses_of
from adalloc.allocators.solver.slots import SlotBids
from adalloc.engine.slots import equal_slots, rivalries
from adalloc.model.arrays import Array, Floats, Ints, spans
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import COUNTER_ROWS, MONEY
from adalloc.model.periods import BUCKET, FOR_EVER, dates_of
from adalloc.model.terms import MAX_SLOTS

_GAP, _EQUILIBRIUM_STEPS = 1e-4, 100


class Hindsight:
    """Collects a log's eligible bids in a file, so that a long log needs no more memory.

    A column of the LP is a campaign on one of its local dates and one of its advertiser's.
    """

    def __init__(self, catalog: Catalog, spool: IO[bytes], seen: Floats | None = None) -> None:
        """`seen` is the share of requests that see each slot, from the first; by default, all."""
        self._catalog, self._seen = catalog, np.ones(MAX_SLOTS + 1) if seen is None else seen
        self._lots, self._outside = _Spooled(spool, Lots), 0
        self._singles, self._requests = _Spooled(spool, Bids), _Spooled(spool, SlotBids)
        own = catalog.zone[: len(catalog.ids)]
        shared = np.where(catalog.advertiser == NONE, own, catalog.zone[catalog.advertiser])
        # Campaigns with the same two zones change columns together.
        self._zones, self._group = np.unique(
            np.stack([own, shared], 1), axis=0, return_inverse=True
        )
        self._members = [np.flatnonzero(self._group == at) for at in range(len(self._zones))]
        self._rank = np.zeros(len(own), np.int64)
        for members in self._members:
            self._rank[members] = np.arange(len(members))
        self._first_column: dict[tuple[int, date, date], int] = {}
        self._columns = 0

    def add(self, batch: Batch) -> None:
        if self._catalog.has_auctions and len(batch.use):
            self._add_lots(batch)
        self._outside += int(batch.passback.sum())
        if batch.follows.any():
            slots = equal_slots(batch, self._catalog)
            self._add_requests(batch.take(np.flatnonzero(slots > 1)), slots[slots > 1])
            batch = batch.take(np.flatnonzero(slots == 1))
        if len(batch.use):
            weight, displacement_cost = self._seen[self._rank_of(batch) - 1], batch.passback * 1.0
            self._singles.add(
                weight, batch.starts, self._column(batch), batch.use, displacement_cost
            )

    def _add_requests(self, batch: Batch, slots: Ints) -> None:
        """Those who see just k slots are as a request of their own, with k equal slots."""
        if not len(batch.use):
            return
        copies, each = np.repeat(np.arange(batch.size), slots), spans(np.ones_like(slots), slots)
        weight = self._seen[each - 1] - self._seen[np.minimum(each, MAX_SLOTS)] * (
            each < slots[copies]
        )
        batch, slots, weight = batch.take(copies[weight > 0]), each[weight > 0], weight[weight > 0]
        event, rivalry = batch.event, rivalries(batch, self._catalog)
        wins_once = (batch.slots[event] > 0) | self._catalog.has_exclusion[batch.campaign]
        by_bid, order = (
            (self._column(batch), batch.use, rivalry, wins_once),
            np.lexsort((rivalry, event)),
        )
        self._requests.add(slots, batch.starts, *(each[order] for each in by_bid), weight)

    def _add_lots(self, batch: Batch) -> None:
        rank, outside = self._rank_of(batch), batch.column("passback") * 1.0
        by_bid = (
            self._column(batch),
            batch.use,
            batch.column("least"),
            rivalries(batch, self._catalog),
        )
        self._lots.add(self._seen[rank - 1], rank, outside, batch.draw, batch.starts, *by_bid)

    def _rank_of(self, batch: Batch) -> Ints:
        return np.asarray(np.maximum(batch.column("slot"), 1))

    def _column(self, batch: Batch) -> Ints:
        """By bid."""
        buckets, bucket = np.unique(batch.time // BUCKET, return_inverse=True)
        firsts = np.array([self._first_columns(at * BUCKET) for at in buckets.tolist()])
        first = firsts[bucket[batch.event], self._group[batch.campaign]]
        return np.asarray(first + self._rank[batch.campaign])

    def solve(self) -> Solution:
        """Its `bound` is the optimum from above, and its `gap` how far above at most."""
        if not self._columns:
            return Solution(np.zeros(0), self._outside, self._outside)
        found = solve(self._problem(), gap=_GAP)  # of what selling gains over passing back
        return Solution(found.price, found.bound + self._outside, found.value + self._outside)

    def equilibrium_revenue(self) -> float | None:
        """None if there are no auctions."""
        if not (self._columns and self._catalog.has_auctions):
            return None
        catalog, campaign = self._catalog, self._column_table()[0]
        by_campaign = (
            catalog.pays,
            catalog.owner,
            catalog.priority,
            np.zeros(len(catalog.ids), np.bool_),
        )
        bidders = Bidders(*(each[campaign] for each in by_campaign))
        found = equilibrium(self._problem(), self._lots, bidders, None, _EQUILIBRIUM_STEPS)
        return float(found.taken[:, MONEY].sum())

    def _problem(self) -> Problem:
        catalog = self._catalog
        account, counter = catalog.resources
        campaign, own_date, shared_date = self._column_table()
        units = (2 * campaign[:, None] + np.arange(2)).ravel()
        entries = uses_of(catalog)[:, units].tocoo()
        dates = np.where(
            account[entries.row] < len(catalog.ids),
            own_date[entries.col // 2],
            shared_date[entries.col // 2],
        )
        periods = np.stack([entries.row, _windows_of(counter[entries.row], dates)], 1)
        limits, row = np.unique(periods, axis=0, return_inverse=True)
        uses = sparse.csr_array((entries.data, (row, entries.col)), (len(limits), len(units)))
        limit = catalog.limit[account, counter][limits[:, 0]].astype(np.float64)
        bonus = catalog.penalty[campaign].astype(np.float64)
        return Problem(self._singles, bonus, uses, limit, requests=self._requests)

    def _first_columns(self, time: int) -> list[int]:
        dates = self._catalog.dates(time)
        keys = [
            (group, dates[own], dates[shared]) for group, (own, shared) in enumerate(self._zones)
        ]
        for key in keys:
            if key not in self._first_column:
                self._first_column[key] = self._columns
                self._columns += len(self._members[key[0]])
        return [self._first_column[key] for key in keys]

    def _column_table(self) -> Ints:
        """Three rows: each column's campaign, its date and its advertiser's date."""
        blocks = [
            np.broadcast_arrays(self._members[group], own.toordinal(), shared.toordinal())
            for group, own, shared in self._first_column
        ]
        return np.concatenate(blocks, axis=1)


def _windows_of(counter: Ints, ordinal: Ints) -> Ints:
    """For each counter and date: a number that is the same for the dates of one window."""
    ordinals, place = np.unique(ordinal, return_inverse=True)
    days = list(map(date.fromordinal, ordinals.tolist()))
    firsts = [
        [0 if window == FOR_EVER else dates_of(window, day)[0].toordinal() for day in days]
        for _, _, window in COUNTER_ROWS
    ]
    return np.asarray(np.array(firsts, np.int64)[counter, place])


class _Spooled:
    """Parts of the LP, each a tuple of arrays, in a file that others may share."""

    def __init__(self, file: IO[bytes], make: Callable[..., Any]) -> None:
        self._file, self._make = file, make
        self._parts: list[tuple[int, list[tuple[int, Any]]]] = []  # offset, and lengths and types

    def add(self, *arrays: Array) -> None:
        self._parts.append((self._file.seek(0, SEEK_END), [(len(a), a.dtype) for a in arrays]))
        self._file.writelines(each.tobytes() for each in arrays)

    def __iter__(self) -> Iterator[Any]:
        for offset, shapes in self._parts:
            self._file.seek(offset)
            arrays = [np.empty(*shape) for shape in shapes]
            for each in arrays:
                self._file.readinto(each)  # type: ignore[attr-defined]
            yield self._make(*arrays)
