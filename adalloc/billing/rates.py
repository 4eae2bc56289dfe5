"""How often each campaign's wins are shown and clicked, as learned from its notices.

Today's count is weighed against the campaign's whole life, and that against any history and a first
guess. So a rate is steady, yet follows a change within hours.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from adalloc.allocators.chance import uniform
from adalloc.compiled import compiled
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.counters import IMPRESSIONS, Billing
from adalloc.model.ledger import BILLING, SILENCE, TOTAL, Ledger, billing_table, day_table

FIRST_CLICK_RATE = 0.02  # hopeful, so that a new ad is tried
_LOWEST_SHOW_RATE = 0.02
# The most shown ads or clicks that older evidence may count as.
_HISTORY_WEIGHT, _LIFE_WEIGHT = (300, 30), (1000, 200)
# A campaign is silent once so many notices are missing, among at least so many expired holds.
_NOTICES_MISSING, _FEWEST_SILENT = 20, 50
_CLICK_STREAM = 1 << 40  # of an event's random numbers

RateHistory = Mapping[str, tuple[int, int, int]]
"""By campaign, from a log's outcomes: the wins that it could have had, those shown, and clicked."""


class Rates(NamedTuple):
    """By campaign, and for one win. Both are 1 for a campaign that is billed at the decision."""

    show: Floats
    click: Floats
    clicks_seen: Floats  # how many clicks the click rate rests on

    def expected(self, catalog: Catalog, batch: Batch, explore: bool = False) -> Batch:
        """The batch in which `use` is what each bid is expected to bill, and `charge` is its hold.

        To explore, each bid draws its click rate from what the evidence allows (Thompson sampling).
        """
        seen = self.clicks_seen if explore else np.full(len(self.click), np.inf)
        hold, use = _expected(batch, catalog.per_click, self.show, self.click, seen)
        return batch._replace(charge=hold, use=use)


def learn(catalog: Catalog, ledger: Ledger, time: int, history: RateHistory) -> Rates:
    today, life = _counts(catalog, ledger, time)
    silence = silent_holds(catalog, ledger)
    past = np.array([history.get(name, (0, 0, 0)) for name in catalog.ids], float).reshape(-1, 3).T
    guess = np.array([each.ctr or FIRST_CLICK_RATE for each in catalog.campaigns])

    def rates(unheard: Ints) -> Rates:
        """`unheard` wins are left out."""
        earlier, recent = life - today, today.copy()
        recent[0] -= (from_today := np.minimum(unheard, today[0]))
        earlier[0] -= np.minimum(unheard - from_today, earlier[0])
        show, _ = _rate(np.ones(len(guess)), 0, past, earlier, recent)
        click, seen = _rate(guess, 1, past, earlier, recent)
        show = np.clip(show, _LOWEST_SHOW_RATE, 1)
        return Rates(np.where(catalog.holds, show, 1.0), np.where(catalog.holds, click, 1.0), seen)

    # Notices that have stopped arriving say nothing of a rate.
    return rates(silence * is_silent(catalog, rates(silence), silence))


def silent_holds(catalog: Catalog, ledger: Ledger) -> Ints:
    """By campaign: the holds that have expired since its last notice."""
    table = ledger.table(SILENCE, catalog.ledger_rows)
    return np.asarray(np.maximum(table[catalog.row[: len(catalog.ids)], 0], 0))


def notice_rate(catalog: Catalog, rates: Rates) -> Floats:
    """The notices that a win must bring. A campaign billed on the click may get no others."""
    return np.where(catalog.per_click, rates.click, rates.show)


def is_silent(catalog: Catalog, rates: Rates, silence: Ints) -> Flags:
    missing = silence * notice_rate(catalog, rates)
    return np.asarray((missing >= _NOTICES_MISSING) & (silence >= _FEWEST_SILENT))


def _counts(catalog: Catalog, ledger: Ledger, time: int) -> list[Floats]:
    """Today's and the totals, each as three rows by campaign: wins, shown and clicked."""
    days, zones, counts = catalog.dates(time), len(catalog.zones), []
    dated = list(map(day_table, days)), list(map(billing_table, days))
    for names in (dated, ([TOTAL] * zones, [BILLING] * zones)):
        billed, billing = (ledger.by_account(catalog, each)[: len(catalog.ids)].T for each in names)
        wins = billing[Billing.HELD_WINS]
        shown = billed[IMPRESSIONS] + billing[Billing.UNBILLED_IMPRESSIONS]
        clicks = billing[Billing.CLICKS] + billing[Billing.UNBILLED_CLICKS]
        counts.append(np.array([wins, np.minimum(shown, wins), clicks], float))
    return counts


def _rate(
    guess: Floats, kind: int, past: Floats, earlier: Floats, today: Floats
) -> tuple[Floats, Floats]:
    """The rate of shows (kind 0) or clicks (1), and the count that it rests on."""
    hits, wins = np.ones(len(guess)), 1 / guess
    for counts, most in ((past, _HISTORY_WEIGHT[kind]), (earlier, _LIFE_WEIGHT[kind])):
        hits, wins = hits + counts[1 + kind], wins + counts[0]
        kept = np.minimum(1, most / hits)
        hits, wins = hits * kept, wins * kept
    hits, wins = hits + today[1 + kind], wins + today[0]
    return np.minimum(hits / wins, 1), hits


@compiled
def _expected(
    batch: Batch, per_click: Flags, show: Floats, click: Floats, seen: Floats
) -> tuple[Ints, Ints]:
    hold, use = batch.charge.copy(), batch.use.copy()
    for event in range(len(batch.time)):
        for bid in range(batch.starts[event], batch.starts[event + 1]):
            campaign = batch.campaign[bid]
            if not per_click[campaign]:
                use[bid] = round(use[bid] * show[campaign])
                continue
            if use[bid] == hold[bid]:  # upstream gave no chance
                # Wilson and Hilferty's form of a gamma draw, from a logistic one for the normal.
                share = uniform(batch.draw[event], 0, _CLICK_STREAM + campaign)
                normal, spread = 0.55 * np.log(share / (1 - share)), 1 / (9 * seen[campaign])
                factor = max(0.0, 1 - spread + normal * np.sqrt(spread)) ** 3
                use[bid] = np.ceil(use[bid] * min(1.0, click[campaign] * factor))
            hold[bid] = use[bid]
    return hold, use
