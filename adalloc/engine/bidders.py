"""The accounts that a batch may charge. The engine reads and posts only their rows of the ledger,
so that a small batch costs little however many campaigns there are."""

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Array, Flags, Ints
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import HELD
from adalloc.model.ledger import BILLING, TOTAL, LedgerTable, Postings, table_of
from adalloc.model.periods import BUCKET, DAY_WINDOW

_HELD = int(HELD.start)
_NONE_HELD = np.zeros(0, np.bool_)


class DateRun(NamedTuple):
    """Consecutive events that have the same local date in every zone."""

    events: slice
    time: int  # of the first
    days: tuple[date, ...]  # by zone


def date_runs(catalog: Catalog, time: Ints) -> list[DateRun]:
    runs: list[DateRun] = []
    first = 0
    while first < len(time):
        end, days = _end_of_bucket(time, first), catalog.dates(start := int(time[first]))
        if runs and runs[-1].days == days:
            first, start = runs[-1].events.start, runs.pop().time
        runs.append(DateRun(slice(first, end), start, days))
        first = end
    return runs


@compiled_in_place
def _end_of_bucket(time: Ints, first: int) -> int:
    """The first event after this one that is in another bucket, or the end."""
    end = first + 1
    while end < len(time) and time[end] // BUCKET == time[first] // BUCKET:
        end += 1
    return end


class BidderAccounts:
    """Some campaigns and their advertisers, in the order of the ledger's rows."""

    def __init__(self, catalog: Catalog, campaign: Ints) -> None:
        self.catalog, is_there = catalog, np.zeros(catalog.ledger_rows, np.bool_)
        _mark(campaign, catalog.advertiser, catalog.row, is_there)
        self.rows = is_there.nonzero()[0]
        self.accounts = catalog.account_of_row[self.rows]
        self.place = self.spread(np.arange(len(self.rows)))  # by account

    def spread(self, by_bidder: Array) -> Array:
        """Lay the values out by account, for a compiled loop. Other accounts' entries are not
        set."""
        by_account = np.empty((len(self.catalog.row), *by_bidder.shape[1:]), by_bidder.dtype)
        by_account[self.accounts] = by_bidder
        return by_account

    def post(self, postings: Postings, names: Sequence[LedgerTable], amounts: Ints) -> None:
        """Add each bidder's amounts to the table that `names` gives for its zone."""
        if len(distinct := set(names)) == 1:
            postings.add(names[0], amounts)
            return
        zone = self.catalog.zone[self.accounts]
        for name in sorted(distinct):
            is_there = np.array([each == name for each in names])[zone]
            postings.add(name, amounts * is_there[:, None])

    def post_wins(
        self,
        postings: Postings,
        runs: Sequence[DateRun],
        *,
        campaign: Ints,
        micros: Ints,
        is_held: Flags = _NONE_HELD,
    ) -> None:
        """Post each event's win to its campaign and its advertiser, in total and on their dates.

        A win that is held is pending, and any other is billed.
        """
        for events, _, days in runs:
            billed, pending = (
                np.zeros((len(self.rows), t.columns), np.int64) for t in (TOTAL, BILLING)
            )
            wins = campaign[events], micros[events], is_held[events]
            _sum_wins(*wins, self.catalog.advertiser, self.place, billed, pending)
            for total, amounts in ((TOTAL, billed), (BILLING, pending))[: 2 if len(is_held) else 1]:
                postings.add(total, amounts)
                self.post(
                    postings, [table_of(total.kind, DAY_WINDOW, day) for day in days], amounts
                )


@compiled_in_place
def _mark(campaign: Ints, advertiser: Ints, row: Ints, is_there: Flags) -> None:
    for each in campaign:
        is_there[row[each]] = True
        if advertiser[each] != NONE:
            is_there[row[advertiser[each]]] = True


@compiled_in_place
def _sum_wins(
    campaign: Ints,
    micros: Ints,
    is_held: Flags,
    advertiser: Ints,
    place: Ints,
    billed: Ints,
    pending: Ints,
) -> None:
    for event in range(len(campaign)):
        if campaign[event] == NONE:
            continue
        for account in (campaign[event], advertiser[campaign[event]]):
            if account != NONE and len(is_held) and is_held[event]:
                pending[place[account], _HELD] += micros[event]
                pending[place[account], _HELD + 1] += 1
            elif account != NONE:
                billed[place[account], 0] += micros[event]
                billed[place[account], 1] += 1
