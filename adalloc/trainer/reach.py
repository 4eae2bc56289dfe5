"""How much of its eligible traffic a campaign with a frequency cap can win.

The sample holds no users, so this is learned from serving: if each win has closed three later
events to a campaign, it can win one event in four. That is a lower bound, since the users not yet
reached come back less often, and it is exact for a campaign that takes all it can.

Both plans see a capped campaign bid on only that share of the events. A limit on its wins would not
do, since prices would then send it to its cheapest traffic, which has too few users.
"""

import numpy as np

from adalloc.allocators.adaptive.notes import CAPPED
from adalloc.compiled import compiled
from adalloc.model.arrays import Flags, Floats, numbered
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.counters import IMPRESSIONS, UNITS
from adalloc.model.draws import uniform
from adalloc.model.ledger import Ledger, LedgerTable, day_table, notes_table, tables_at
from adalloc.model.periods import DAY
from adalloc.trainer.traffic import Traffic

_PRIOR_EVENTS = 50  # a campaign with fewer is taken to be like the others with the same caps
_PAGE, _COLUMN = divmod(CAPPED, UNITS)
_SEED = -1  # not one that serving uses


def tables_to_train(catalog: Catalog, now: int) -> set[LedgerTable]:
    """The ledger's tables that a round of training reads."""
    return tables_at(catalog, now, _PAGE + 1) | tables_at(catalog, now - DAY, _PAGE + 1)


def reach_of(catalog: Catalog, ledger: Ledger, now: int) -> Floats:
    """By campaign, from yesterday and today. It is 1 where no cap has stopped a bid."""
    campaigns = len(catalog.ids)
    if not catalog.capped.any():
        return np.ones(campaigns)
    won, stopped = np.zeros((2, campaigns))
    for days in (catalog.dates(now - DAY), catalog.dates(now)):
        won += ledger.by_account(catalog, list(map(day_table, days)))[:campaigns, IMPRESSIONS]
        notes = ledger.by_account(catalog, [notes_table(day, _PAGE) for day in days])
        stopped += notes[:campaigns, _COLUMN].clip(0)
    table = catalog.caps
    cap = numbered([tuple(table.caps[at] for at in table.on(each)) for each in range(campaigns)])[1]
    usual = (np.bincount(cap, won) + 1) / (np.bincount(cap, won + stopped) + 1)
    reach = (won + _PRIOR_EVENTS * usual[cap]) / (won + stopped + _PRIOR_EVENTS)
    return np.where(catalog.capped, reach, 1.0)


def within_reach(traffic: Traffic, reach: Floats) -> Traffic:
    """Without the bids that caps would stop."""
    if (reach >= 1).all():
        return traffic
    return Traffic(traffic.batch.keep_bids(_are_open(*traffic, reach)), traffic.weight)


@compiled
def _are_open(batch: Batch, weight: Floats, reach: Floats) -> Flags:
    """By bid, at random. Each draw makes up for the last, so a small sample gives true shares."""
    is_open, owed = np.empty(len(batch.campaign), np.bool_), np.zeros(len(reach))
    for event, draw in enumerate(batch.draw):
        for bid in range(batch.starts[event], batch.starts[event + 1]):
            campaign = batch.campaign[bid]
            owed[campaign] += reach[campaign] * weight[event]
            is_open[bid] = uniform(draw, _SEED, campaign) * weight[event] <= owed[campaign]
            owed[campaign] -= is_open[bid] * weight[event]
    return is_open
