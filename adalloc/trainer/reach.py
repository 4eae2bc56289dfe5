"""How much of its eligible traffic a campaign with a frequency cap can win.

The sample holds no users, so this is learned from serving: if each win has closed three later
events to a campaign, it can win one event in four. That is a lower bound, since the users not yet
reached come back less often, and it is exact for a campaign that takes all it can.
"""

import numpy as np

from adalloc.allocators.notes import CAPPED
from adalloc.model.arrays import Floats
from adalloc.model.catalog import Catalog
from adalloc.model.counters import IMPRESSIONS, UNITS
from adalloc.model.ledger import Ledger, day_table, notes_table, tables_at
from adalloc.model.periods import DAY

_PRIOR_EVENTS = 50  # a campaign with fewer is taken to be like the others with the same cap
_PAGE, _COLUMN = divmod(CAPPED, UNITS)


def tables_to_train(catalog: Catalog, now: int) -> set[str]:
    """The ledger's tables that a round of training reads."""
    if not catalog.capped.any():
        return tables_at(catalog, now)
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
    caps = [f"{each.frequency_cap} {each.frequency_period}" for each in catalog.campaigns]
    cap = np.unique(caps, return_inverse=True)[1]
    usual = (np.bincount(cap, won) + 1) / (np.bincount(cap, won + stopped) + 1)
    reach = (won + _PRIOR_EVENTS * usual[cap]) / (won + stopped + _PRIOR_EVENTS)
    return np.where(catalog.capped, reach, 1.0)
