"""The offline optimum of a log: the most that any allocator could have earned on it.

Impressions may be split, and every money and impression limit holds for each of its periods.
Pacing, priorities and frequency caps are left out, which can only raise the figure.
"""

from collections.abc import Iterator
from datetime import date
from typing import IO

import numpy as np
from scipy import sparse

from adalloc.model.arrays import Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import IS_TOTAL
from adalloc.model.periods import BUCKET
from adalloc.solver.dual import Bids, Problem, Solution, solve
from adalloc.solver.incidence import uses_of

_GAP = 1e-4


class Hindsight:
    """Collects a log's eligible bids in a file, so that a long log needs no more memory.

    A column of the LP is a campaign on one of its local dates and one of its advertiser's.
    """

    def __init__(self, catalog: Catalog, spool: IO[bytes]) -> None:
        self._catalog = catalog
        self._spool = spool
        self._sizes: list[tuple[int, int]] = []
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
        if not len(batch.use):
            return
        buckets, bucket = np.unique(batch.time // BUCKET, return_inverse=True)
        firsts = np.array([self._first_columns(at * BUCKET) for at in buckets.tolist()])
        column = (
            firsts[bucket[batch.event], self._group[batch.campaign]] + self._rank[batch.campaign]
        )
        self._spool.write(np.concatenate([batch.starts, column, batch.use]).tobytes())
        self._sizes.append((batch.size, len(column)))

    def __iter__(self) -> Iterator[Bids]:
        self._spool.seek(0)
        for events, bids in self._sizes:
            held = np.empty(events + 1 + 2 * bids, np.int64)
            self._spool.readinto(held)  # type: ignore[attr-defined]
            yield Bids(np.ones(events), held[: events + 1], held[-2 * bids : -bids], held[-bids:])

    def solve(self) -> Solution:
        """Its `bound` is the optimum from above, and its `gap` how far above at most."""
        if not self._sizes:
            return Solution(np.zeros(0), 0.0, 0.0)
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
        periods = np.stack([entries.row, np.where(~IS_TOTAL[counter[entries.row]], dates, 0)], 1)
        limits, row = np.unique(periods, axis=0, return_inverse=True)
        uses = sparse.csr_array((entries.data, (row, entries.col)), (len(limits), len(units)))
        limit = catalog.limit[account, counter][limits[:, 0]].astype(np.float64)
        bonus = catalog.penalty[campaign].astype(np.float64)
        return solve(Problem(self, bonus, uses, limit), gap=_GAP)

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
