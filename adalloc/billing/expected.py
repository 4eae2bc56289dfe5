"""Campaigns that are billed on notices, restated as if they were billed at the decision.

Allocators, the trainer and the live ratio know only wins. So a goal of 3,000 impressions of which
60% are shown becomes a goal of 5,000 wins, a goal of 50 clicks at 1% becomes the same, a bid is
worth what it is expected to bill, and open holds count as spent. These are estimates: the true
limits are kept by `billing.engine` and by the commit.
"""

from copy import copy
from functools import cached_property

import numpy as np

from adalloc.billing.rates import RateHistory, learn
from adalloc.compiled import compiled
from adalloc.engine.candidates import Candidates
from adalloc.model.arrays import Flags, Floats, Ints, read_only
from adalloc.model.batch import Batch
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.counters import HELD, IMPRESSIONS, RELEASED, UNITS, Billing
from adalloc.model.ledger import TOTAL, Ledger, billing_beside, is_dated
from adalloc.model.money import MAX_LIMIT

_CLICKS, _HELD, _RELEASED = int(Billing.CLICKS), int(HELD.start), int(RELEASED.start)


class Expected:
    """At the rates of one moment. The ledger must have `billing_tables_at` that time."""

    def __init__(self, catalog: Catalog, ledger: Ledger, time: int, history: RateHistory) -> None:
        self._true = catalog
        self.rates = learn(catalog, ledger, time, history)
        # By campaign, daily then total: whether its limit on clicks is tighter than on impressions.
        self.goes_by_clicks = np.zeros((len(catalog.ids), 2), np.bool_)
        campaigns = list(catalog.campaigns)
        for at in np.flatnonzero(catalog.holds).tolist():
            campaigns[at] = self._in_wins(at, campaigns[at])
        self.catalog = Catalog(campaigns, catalog.rows, catalog.version)

    def candidates(self, true: Candidates) -> Candidates:
        restated = copy(true)
        restated.catalog = self.catalog
        return restated

    def batch(self, batch: Batch) -> Batch:
        """For planning, where a bid's charge is what it is expected to bill.

        A floor is met by what a bid holds, so floors are applied here and then dropped.
        """
        batch = self.rates.expected(self._true, batch)
        batch = batch.keep_bids(batch.charge >= batch.floor[batch.event])
        return batch._replace(charge=batch.use, floor=np.zeros_like(batch.floor))

    def ledger(self, true: Ledger) -> Ledger:
        """With its tables of what is billed restated. Open holds are as if they will be billed."""
        restated, rows, own = Ledger(true.tables), self._true.ledger_rows, self._own_rows
        for name in (name for name in true.tables if name == TOTAL or name.startswith("day:")):
            billed, billing = true.table(name, rows), true.table(billing_beside(name), rows)
            by_clicks = self.goes_by_clicks[:, int(not is_dated(name))]
            rates = by_clicks, self.rates.click, self.rates.show
            restated.tables[name] = _restated(
                read_only(billed[:rows]), read_only(billing), own, *rates
            )
        return restated

    @cached_property
    def _own_rows(self) -> Ints:
        return self._true.row[: len(self._true.ids)]

    def _in_wins(self, at: int, campaign: Campaign) -> Campaign:
        show, click = self.rates.show[at], self.rates.click[at]
        fields: dict[str, int | None] = {}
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
        return campaign.model_copy(update=fields)


def open_holds(billing: Ints) -> Ints:
    """The money and wins that are held and not yet released, from rows of a `billing` table."""
    return billing[:, HELD] - billing[:, RELEASED]


@compiled
def _restated(
    billed: Ints, billing: Ints, own: Ints, by_clicks: Flags, click: Floats, show: Floats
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
    return used


def _wins_for(limit: int | None, rate: float) -> int | None:
    return None if limit is None else min(round(limit / rate), MAX_LIMIT)
