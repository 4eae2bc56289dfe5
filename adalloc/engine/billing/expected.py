"""Campaigns that are billed on notices, restated as if they were billed at the decision.

Allocators, the trainer and the live ratio know only wins. So a goal of 3,000 impressions of which
60% are shown becomes a goal of 5,000 wins, a goal of 50 clicks at 1% becomes the same, a bid is
worth what it is expected to bill, and open holds count as spent, each at its weight. These are
estimates: the true limits are kept by `engine.billing.engine` and by the commit.
"""

from copy import copy
from functools import cached_property

import numpy as np

from adalloc.compiled import compiled
from adalloc.engine.billing.evidence import EvidenceReader, RateHistory
from adalloc.engine.billing.rates import Rates, learn
from adalloc.engine.candidates import Candidates
from adalloc.engine.chances import Chances
from adalloc.model.arrays import Flags, Floats, Ints, read_only
from adalloc.model.batch import Batch
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import HELD, IMPRESSIONS, MONEY, RELEASED, UNITS, Billing
from adalloc.model.ledger import BILLING, Ledger, billing_beside, is_dated, window_of
from adalloc.model.money import MAX_LIMIT
from adalloc.model.rate_model import RateModel

_CLICKS, _HELD, _RELEASED = int(Billing.CLICKS), int(HELD.start), int(RELEASED.start)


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
        self._true = catalog
        self.rates = learn(
            EvidenceReader(catalog, history),
            ledger,
            time,
            Chances(catalog, model) if model else None,
        )
        # By campaign, daily then total: whether its limit on clicks is tighter than on impressions.
        self.goes_by_clicks = np.zeros((len(catalog.ids), 2), np.bool_)
        campaigns = list(catalog.campaigns)
        for at in np.flatnonzero(self.rates.holds).tolist():
            campaigns[at] = self._in_wins(at, campaigns[at])
        self.catalog = catalog.with_campaigns(campaigns)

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

    def ledger(self, true: Ledger, latest: Rates | None = None) -> Ledger:
        """With its tables of what is billed restated. Open holds are as if they will be billed, and
        so are the clicks that are still to come. `latest` are newer rates for those two."""
        latest = latest or self.rates
        weights = weights_by_row(self._true, true, latest.hold_weight)
        restated, rows, own = Ledger(true.tables), self._true.ledger_rows, self._own_rows
        for name in filter(window_of, true.tables):
            billed, billing = true.table(name, rows), true.table(billing_beside(name), rows)
            by_clicks = self.goes_by_clicks[:, int(not is_dated(name))]
            rates = by_clicks, self.rates.click, self.rates.show, weights
            restated.tables[name] = _restated(
                read_only(billed[:rows]), read_only(billing), own, *rates
            )
            if latest.late.any():
                late = np.minimum(latest.late, billing[own][:, HELD]).astype(np.int64)
                late[:, IMPRESSIONS] *= by_clicks
                self._add_by_campaign(restated.tables[name], late)
        return restated

    def _add_by_campaign(self, table: Ints, amounts: Ints) -> None:
        table[self._own_rows] += amounts
        shared = np.flatnonzero(self._true.advertiser != NONE)
        np.add.at(table, self._true.row[self._true.advertiser[shared]], amounts[shared])

    @cached_property
    def _own_rows(self) -> Ints:
        return self._true.row[: len(self._true.ids)]

    def _in_wins(self, at: int, campaign: Campaign) -> Campaign:
        show, click = self.rates.show[at], self.rates.click[at]
        fields: dict[str, int | str | None] = {}
        for period, name in enumerate(("daily", "total")):
            impressions = _wins_for(getattr(campaign, f"{name}_impressions"), show)
            clicks = _wins_for(getattr(campaign, f"{name}_clicks"), click)
            by_clicks = clicks is not None and (impressions is None or clicks < impressions)
            self.goes_by_clicks[at, period] = by_clicks
            fields[f"{name}_impressions"] = clicks if by_clicks else impressions
        if None in fields.values():  # a period with no limit counts as the other does
            self.goes_by_clicks[at] = self.goes_by_clicks[at].any()
        if campaign.penalty_cpm_micros:
            fields["penalty_cpm_micros"] = round(campaign.penalty_cpm_micros * show)
        if not self._true.holds[at]:  # its bids are held, so its goals move with its rate too
            fields["billing"] = "impression"
        return campaign.model_copy(update=fields)


def open_holds(billing: Ints) -> Ints:
    """The money and wins that are held and not yet released, from rows of a `billing` table."""
    return billing[:, HELD] - billing[:, RELEASED]


def weights_by_row(catalog: Catalog, ledger: Ledger, hold_weight: Floats) -> Floats:
    """The share of each account's open holds that counts. An advertiser has its campaigns' mean."""
    rows = catalog.ledger_rows
    weights = np.ones(rows)
    if (hold_weight < 1).any():
        own, is_shared = catalog.row[: len(catalog.ids)], catalog.advertiser != NONE
        weights[own], money = hold_weight, open_holds(ledger.table(BILLING, rows)[:rows])[:, MONEY]
        spared = (money[own] * (1 - hold_weight))[is_shared]
        spared = np.bincount(catalog.row[catalog.advertiser[is_shared]], spared, rows)
        weights -= np.minimum(spared / np.maximum(money, 1), 1)
    return weights


def uncounted(amount: Ints, weight: Floats) -> Ints:
    """The part of some open holds that does not count against a limit."""
    return (amount * (1 - weight)).astype(np.int64)


@compiled
def _restated(
    billed: Ints,
    billing: Ints,
    own: Ints,
    by_clicks: Flags,
    click: Floats,
    show: Floats,
    weights: Floats,
) -> Ints:
    used = billed.copy()
    for campaign, row in enumerate(own):
        if by_clicks[campaign]:
            used[row, IMPRESSIONS] = np.rint(billing[row, _CLICKS] / click[campaign])
        else:
            used[row, IMPRESSIONS] = np.rint(billed[row, IMPRESSIONS] / show[campaign])
    for row in range(len(used)):
        for unit in range(UNITS):
            used[row, unit] += billing[row, _HELD + unit] - billing[row, _RELEASED + unit]
        money = billing[row, _HELD + MONEY] - billing[row, _RELEASED + MONEY]
        used[row, MONEY] -= int(money * (1 - weights[row]))  # as `uncounted` has it
    return used


def _wins_for(limit: int | None, rate: float) -> int | None:
    return None if limit is None else min(round(limit / rate), MAX_LIMIT)
