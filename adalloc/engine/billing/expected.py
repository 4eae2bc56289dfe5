"""The limits and the spend of campaigns that are billed on notices, restated in wins.

Allocators, the trainer and the live ratio know only wins. So a goal of 3,000 impressions of which
60% are shown becomes a goal of 5,000 wins, a goal of 50 clicks at 1% becomes the same, a bid is
worth what it is expected to bill, and open holds count as spent, each at its weight. These are
estimates: the true limits are kept by `engine.billing.pending`, by billing and by the commit.
"""

from copy import copy

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.engine.billing.evidence import EvidenceReader, RateHistory
from adalloc.engine.billing.rates import Rates, learn
from adalloc.engine.candidates import Candidates
from adalloc.engine.chances import Chances
from adalloc.model.arrays import Flags, Floats, Ints, read_only
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.counters import (
    CLICKS,
    COUNTER_ROWS,
    HELD,
    IMPRESSION_COUNTERS,
    IMPRESSIONS,
    MONEY,
    RELEASED,
    UNITS,
    Unit,
)
from adalloc.model.ledger import BILLING, COUNTED_IN, Ledger, LedgerTable, TableKind, by_limit
from adalloc.model.money import NO_LIMIT
from adalloc.model.rate_model import RateModel

_HELD, _RELEASED = int(HELD.start), int(RELEASED.start)
_COUNTING_KINDS = {kind for kind, _ in COUNTED_IN.values()}
_WINS_COUNTER = {COUNTER_ROWS[at].window: at for at in IMPRESSION_COUNTERS.tolist()}  # by window


class Expected:
    """At the rates of one moment. The ledger must have `billing_tables_at` that time."""

    def __init__(
        self,
        catalog: Catalog,
        ledger: Ledger,
        time: int,
        history: RateHistory,
        model: RateModel | None = None,
    ) -> None:
        self._true, self._evidence = catalog, EvidenceReader(catalog, history)
        self.rates = learn(self._evidence, ledger, time, Chances(catalog, model) if model else None)
        self._follow(self.rates)
        per_win = self.rates.per_win
        self.catalog, unit = catalog.at_rates(per_win)
        self.catalog.holds = self.rates.holds  # with those that are held only in bid requests

        # By account and counter: the unit that its wins are worked out from. A window with no limit
        # goes by the same as the others.
        is_open = self.catalog.limit[:, IMPRESSION_COUNTERS] == NO_LIMIT
        own = unit[:, IMPRESSION_COUNTERS]
        unit[:, IMPRESSION_COUNTERS] = np.where(is_open, own.max(axis=1, keepdims=True), own)
        self._unit = unit
        self.per_win = np.concatenate([per_win, np.ones((len(catalog.advertisers), len(Unit)))])

    @property
    def goes_by_clicks(self) -> Flags:
        """By campaign, daily then total: whether its limit on clicks is tighter than on
        impressions."""
        return np.asarray(self._unit[: len(self._true.ids), IMPRESSION_COUNTERS[:2]] == CLICKS)

    def update(self, ledger: Ledger, time: int) -> None:
        """Learn the `latest` rates. The limits and the prices of bids stay as they are."""
        self._follow(learn(self._evidence, ledger, time, self.rates.chances))

    def candidates(self, true: Candidates) -> Candidates:
        restated = copy(true)
        restated.catalog = self.catalog
        return restated

    def batch(self, batch: Batch) -> Batch:
        """For planning, where a bid's charge is what it is expected to bill.

        A floor is met by what a bid holds, so floors are applied here and then dropped.
        """
        batch = self.rates.planned(self._true, batch)
        meets_floor = batch.charge >= batch.floor[batch.event]
        batch = batch.keep_bids(
            meets_floor & (batch.least <= 1) if len(batch.least) else meets_floor
        )
        return batch._replace(charge=batch.use, floor=np.zeros_like(batch.floor))

    def ledger(self, true: Ledger) -> Ledger:
        """With its tables of what is billed restated. Open holds are as if they will be billed, and
        so are the clicks that are still to come."""
        catalog, restated = self._true, Ledger(true.tables)
        accounts = np.arange(len(catalog.accounts))
        weights = self.hold_weights(true, accounts)
        for name in (each for each in true.tables if each.kind is TableKind.BILLED):
            restated.tables[name] = table = true.table(name, catalog.ledger_rows).copy()
            table[catalog.row] = self._restated(true, [name], accounts, weights)
        return restated

    def used(self, true: Ledger, time: int, accounts: Ints, weights: Floats) -> Ints:
        """As `ledger(true).used`, for only these accounts, whose `hold_weights` are given."""
        return by_limit(
            COUNTER_ROWS, self._true, time, lambda t: self._restated(true, t, accounts, weights)
        )

    def hold_weights(self, true: Ledger, accounts: Ints) -> Floats:
        """The share of each account's open holds that counts. An advertiser has its campaigns'
        mean."""
        weights = np.ones(len(accounts))
        if self.overbooks:
            catalog, billing = self._true, read_only(true.table(BILLING, 0))
            own = self.latest.hold_weight
            _hold_weights(accounts, catalog.row, *catalog.members, billing, own, weights)
        return weights

    def _follow(self, latest: Rates) -> None:
        catalog, self.latest = self._true, latest
        self.overbooks = bool((latest.hold_weight < 1).any())
        self.has_silent = bool(latest.is_silent.any())
        # By account. The last row is for no advertiser.
        self._late = np.zeros((len(catalog.accounts) + 1, UNITS), np.int64)
        self._late[: len(catalog.ids)] = latest.late
        np.add.at(self._late[:, MONEY], catalog.advertiser, self._late[: len(catalog.ids), MONEY])

    def _restated(
        self, true: Ledger, names: list[LedgerTable], accounts: Ints, weights: Floats
    ) -> Ints:
        """These accounts' money and wins, from the table of what is billed in each one's zone."""
        catalog = self._true
        tables = {
            kind: true.by_account(catalog, [each.beside(kind) for each in names], accounts)
            for kind in _COUNTING_KINDS
        }
        counts = np.column_stack([tables[kind][:, column] for kind, column in COUNTED_IN.values()])
        holds = tables[TableKind.BILLING]
        if names[0].is_span:
            holds = true.by_account(catalog, [BILLING], accounts)
        used = tables[TableKind.BILLED]
        counter = _WINS_COUNTER.get(names[0].window, IMPRESSIONS)
        rates = self._unit, counter, self.per_win, self._late
        _restate(accounts, counts, holds, weights, *rates, used)
        return used


def open_holds(billing: Ints) -> Ints:
    """The money and wins that are held and not yet released, from rows of a `billing` table."""
    return billing[:, HELD] - billing[:, RELEASED]


def uncounted(amount: Ints, weight: Floats) -> Ints:
    """The part of some open holds that does not count against a limit."""
    return (amount * (1 - weight)).astype(np.int64)


@compiled_in_place
def _open(billing: Ints, row: int, unit: int) -> int:
    if row >= len(billing):
        return 0
    return int(billing[row, _HELD + unit] - billing[row, _RELEASED + unit])


@compiled_in_place
def _hold_weights(
    accounts: Ints,
    row: Ints,
    starts: Ints,
    members: Ints,
    billing: Ints,
    by_campaign: Floats,
    weights: Floats,
) -> None:
    for at, account in enumerate(accounts):
        if account < len(by_campaign):
            weights[at] = by_campaign[account]
        elif _open(billing, row[account], MONEY) > 0:
            spared = 0.0
            for campaign in members[starts[account] : starts[account + 1]]:
                if by_campaign[campaign] < 1:
                    spared += _open(billing, row[campaign], MONEY) * (1 - by_campaign[campaign])
            weights[at] = 1 - min(spared / _open(billing, row[account], MONEY), 1)


@compiled_in_place
def _restate(
    accounts: Ints,
    counts: Ints,
    holds: Ints,
    weights: Floats,
    unit_of: Ints,
    counter: int,
    per_win: Floats,
    late: Ints,
    used: Ints,
) -> None:
    """`unit_of`, `per_win` and `late` are by account, and the other arrays go with `accounts`."""
    for at, account in enumerate(accounts):
        unit, money = unit_of[account, counter], _open(holds, at, MONEY)
        used[at, MONEY] += money - int(money * (1 - weights[at]))  # as `uncounted` has it
        used[at, MONEY] += min(late[account, MONEY], holds[at, _HELD + MONEY])
        wins = np.rint(counts[at, unit] / per_win[account, unit]) + _open(holds, at, IMPRESSIONS)
        if unit == CLICKS:
            wins += min(late[account, IMPRESSIONS], holds[at, _HELD + IMPRESSIONS])
        used[at, IMPRESSIONS] = wins
