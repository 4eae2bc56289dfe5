"""How often each campaign's wins are shown and clicked, as learned from its notices.

A bid that loses its auction is a win that is not shown, so for a bidder the show rate is its win
rate. `billing.evidence` says what the rates rest on.
"""

from typing import NamedTuple

import numpy as np

from adalloc.allocators.chance import uniform
from adalloc.billing.evidence import CLICKS, LOWEST_RATE, SHOWN, WINS, EvidenceReader
from adalloc.compiled import compiled
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.counters import IMPRESSIONS, Billing, Heard
from adalloc.model.ledger import (
    BILLING,
    HEARD,
    TOTAL,
    Ledger,
    billing_table,
    day_table,
    heard_table,
)
from adalloc.model.money import NO_LIMIT

_MARGIN = 2  # an open hold takes up so many times the room that it is expected to need
_DOUBT_MINUTES = 30  # so long with no notice doubles the variance of a show rate
_SPARE_PROBES = 2  # open holds of a silent campaign, beyond those that should bring one notice
_BLIND_PROBES = 100  # the same, if it has never had a notice
_CLICK_STREAM = 1 << 40  # of an event's random numbers


class Rates(NamedTuple):
    """By campaign. Every rate is 1 for a campaign that holds nothing."""

    holds: Flags  # whether any of its wins are held
    show: Floats  # of a win, whether held or billed at once
    click: Floats  # of a win

    # For pricing a bid that is held.
    shown_if_held: Floats  # 1 if only its clicks are reported
    hoped_shown: Floats  # the same, with the benefit of the doubt
    click_if_shown: Floats
    clicks_seen: Floats  # how many clicks the click rates rest on

    # For stopping one.
    hold_weight: Floats  # the share of an open hold that counts against a limit
    is_silent: Flags  # its notices have stopped
    most_open: Ints  # holds

    def expected(self, catalog: Catalog, batch: Batch, explore: bool = False) -> Batch:
        """The batch in which `use` is what each bid is expected to bill, and `charge` is its hold.

        To explore, a show rate is taken at its hopeful end, and each bid draws its click rate from
        what the evidence allows (Thompson sampling). Or one run of bad luck could end a campaign.
        """
        seen = self.clicks_seen if explore else np.full(len(self.click), np.inf)
        shown = self.hoped_shown if explore else self.shown_if_held
        clicks = self.click, self.click_if_shown, seen
        hold, use = _expected(batch, catalog.holds, catalog.per_click, shown, *clicks)
        return batch._replace(charge=hold, use=use)

    def planned(self, catalog: Catalog, batch: Batch) -> Batch:
        """As `expected`, for a sample, which does not say which of its events are bid requests."""
        blended = self._replace(
            shown_if_held=np.where(catalog.holds, self.shown_if_held, self.show)
        )
        bids = blended.expected(catalog, batch._replace(holds=np.ones(batch.size, np.int64)))
        return bids._replace(holds=batch.holds)


def learn(evidence: EvidenceReader, ledger: Ledger, time: int) -> Rates:
    """The ledger must have the `tables_at` and `billing_tables_at` that time."""
    catalog = evidence.catalog
    shows, clicks, reports_shows = evidence.read(ledger, time)
    billing = ledger.table(BILLING, catalog.ledger_rows)[catalog.row[: len(catalog.ids)]].T
    holds = catalog.holds | (billing[Billing.HELD_WINS] > 0)
    knows_shows = ~catalog.per_click | reports_shows

    wins, shown = shows.counts[WINS], shows.counts[SHOWN]
    show = np.clip(shown / wins, LOWEST_RATE / _MARGIN, 1)
    # A campaign that is outbid learns nothing, so the doubt grows until it is tried again.
    variance = (1 - show) / shown * (1 + shows.quiet_minutes / _DOUBT_MINUTES)
    hoped = np.minimum(show * (1 + np.sqrt(variance)), 1)

    # Bids that lose must not lower the price of the next, which is for an ad that is shown.
    clicked = clicks.counts[CLICKS]
    only_clicks = ~reports_shows & (clicks.own[CLICKS] > 0)
    if_shown = np.minimum(clicked / np.choose(np.where(only_clicks, WINS, SHOWN), clicks.counts), 1)
    click = np.where(reports_shows, show * if_shown, np.minimum(clicked / clicks.counts[WINS], 1))

    # Holds whose notices may only be late are left out here, so that this rate errs high.
    still_open = billing[Billing.HELD_WINS] - billing[Billing.RELEASED_WINS]
    settled = np.maximum(wins - still_open - shows.unheard, shown)
    weight = np.where(knows_shows, np.clip(_MARGIN * shown / settled, LOWEST_RATE, 1), 1)

    # Without notices every hold expires, so the campaign's ads would be given away for ever.
    is_silent = clicks.is_silent | (shows.is_silent & knows_shows)
    rate, hits = np.where(clicks.is_silent, [click, clicked], [show, shown])
    probes = np.ceil(np.maximum(1 / rate, _BLIND_PROBES / hits)).astype(np.int64) + _SPARE_PROBES

    return Rates(
        holds=holds,
        show=1 - _held_share(catalog, ledger, time) * (1 - show),
        click=np.where(holds, click, 1.0),
        shown_if_held=np.where(knows_shows, show, 1.0),
        hoped_shown=np.where(knows_shows, hoped, 1.0),
        click_if_shown=if_shown,
        clicks_seen=clicked,
        hold_weight=weight,
        is_silent=is_silent,
        most_open=np.where(is_silent, probes, NO_LIMIT),
    )


def _held_share(catalog: Catalog, ledger: Ledger, time: int) -> Floats:
    """By campaign: the share of today's wins that were held. Before the first, that of them all."""
    if catalog.holds.all():
        return np.ones(len(catalog.ids))
    days, share = catalog.dates(time), np.zeros(len(catalog.ids))
    ever = [[name] * len(days) for name in (TOTAL, BILLING, HEARD)]
    today = [list(map(table, days)) for table in (day_table, billing_table, heard_table)]
    for names in (ever, today):
        billed, billing, heard = (ledger.by_account(catalog, n)[: len(share)].T for n in names)
        impressions = billed[IMPRESSIONS] + billing[Billing.UNBILLED_IMPRESSIONS]
        held, at_once = billing[Billing.HELD_WINS], np.maximum(impressions - heard[Heard.SHOWN], 0)
        share = (held + share) / (held + at_once + 1)
    return np.where(catalog.holds, 1.0, share)


@compiled
def _expected(
    batch: Batch,
    holds: Flags,
    per_click: Flags,
    shown: Floats,
    click: Floats,
    click_if_shown: Floats,
    seen: Floats,
) -> tuple[Ints, Ints]:
    hold, use = batch.charge.copy(), batch.use.copy()
    for event in range(len(batch.time)):
        is_bid_request = len(batch.holds) > 0 and batch.holds[event] > 0
        for bid in range(batch.starts[event], batch.starts[event + 1]):
            campaign = batch.campaign[bid]
            if per_click[campaign] and use[bid] == hold[bid]:  # upstream gave no chance
                # Wilson and Hilferty's form of a gamma draw, from a logistic one for the normal.
                share = uniform(batch.draw[event], 0, _CLICK_STREAM + campaign)
                normal, spread = 0.55 * np.log(share / (1 - share)), 1 / (9 * seen[campaign])
                factor = max(0.0, 1 - spread + normal * np.sqrt(spread)) ** 3
                hold[bid] = np.ceil(hold[bid] * min(1.0, click_if_shown[campaign] * factor))
                use[bid] = min(hold[bid], np.ceil(use[bid] * click[campaign] * factor))
            elif holds[campaign] or is_bid_request:
                hold[bid] = use[bid] if per_click[campaign] else hold[bid]
                use[bid] = np.ceil(use[bid] * shown[campaign])
    return hold, use
