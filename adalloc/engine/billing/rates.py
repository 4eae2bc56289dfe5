"""How often each campaign's wins are shown and clicked, as learned from its notices.

A bid that loses its auction is a win that is not shown, so for a bidder the show rate is its win
rate. `engine.billing.evidence` says what the rates rest on. They need no trainer, and follow a
change within minutes. Once a plan carries a model of clicks, by ad and place, bids are valued by
that.
"""

from typing import NamedTuple

import numpy as np

from adalloc.allocators.award import ROUNDING
from adalloc.allocators.base import Allocator
from adalloc.compiled import compiled
from adalloc.engine.billing.evidence import CLICKS, LOWEST_RATE, SHOWN, WINS, EvidenceReader
from adalloc.engine.chances import CAMPAIGN_STREAM, Chances, gamma_draw
from adalloc.engine.floors import with_floors
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.columns import OWN_BID
from adalloc.model.counters import HELD, IMPRESSIONS, MONEY, RELEASED, Billing, Heard
from adalloc.model.ledger import (
    BILLING,
    HEARD,
    TOTAL,
    Ledger,
    billing_table,
    day_table,
    heard_table,
)
from adalloc.model.money import MICROS, NO_LIMIT

_MARGIN = 2  # an open hold takes up so many times the room that it is expected to need
_VARIANCE_DOUBLING_MINUTES = 30  # so long with no notice doubles the variance of a show rate
_SPARE_PROBES = 2  # open holds of a silent campaign, beyond those that should bring one notice
_BLIND_PROBES = 100  # the same, if it has never had a notice
_LEAST_SETTLED = 0.1  # of the tries, however late their clicks are thought to be
_FIRST_CLICKS = 200  # that are bought at the floor before any has led to a sale
_NO_CHANCES = np.zeros(0)


class Rates(NamedTuple):
    """By campaign. Every rate is 1 for a campaign that holds nothing."""

    holds: Flags  # whether any of its wins are held
    show: Floats  # of a win, whether held or billed at once
    click: Floats  # of a win

    # For pricing a bid that is held.
    shown_if_held: Floats  # 1 if only its clicks are reported
    hoped_shown: Floats  # the same, at the hopeful end of what is known
    click_if_shown: Floats
    clicks_seen: Floats  # how many clicks the click rates rest on

    # For stopping one.
    hold_weight: Floats  # the share of an open hold that counts against a limit
    is_silent: Flags  # its notices have stopped
    most_open: Ints  # holds

    # By campaign and unit: what holds that have ended are still expected to bill, on late clicks.
    late: Floats
    chances: Chances | None

    @property
    def per_win(self) -> Floats:
        """By campaign and `Unit`: how much of it a win is expected to bring. Money has 1."""
        return np.column_stack([np.ones(len(self.show)), self.show, self.click])

    def expected(
        self,
        catalog: Catalog,
        batch: Batch,
        explore: bool = False,
        reserve_click_micros: int = round(Allocator.reserve_cpc * MICROS),
    ) -> Batch:
        """The batch in which `use` is what each bid is expected to bill, and `charge` is its hold.

        To explore, a show rate is taken at its hopeful end, and each bid draws its click rate from
        what the evidence allows (Thompson sampling). Or one run of bad luck could end a campaign.
        """
        given, stated = np.full(len(batch.use), np.nan), np.flatnonzero(batch.use != batch.charge)
        given[stated] = batch.use[stated] / np.maximum(batch.charge[stated], 1)
        price = self._with_target_bids(catalog, batch, reserve_click_micros)
        click, show = given, _NO_CHANCES
        if (chances := self.chances) and len(given):
            if chances.knows_clicks:
                click = chances.click(batch, explore)
                click *= batch.quality if len(batch.quality) else 1
                click[stated] = given[stated]
                click *= chances.slot_effect(batch)
            show = chances.show(batch)
        seen = self.clicks_seen if explore else _NO_CHANCES
        shown = self.hoped_shown if explore else self.shown_if_held
        own = _OwnRates(
            catalog.holds, catalog.per_click, shown, self.click, self.click_if_shown, seen
        )
        hold, use = _expected(batch, price, click, show, own)
        return with_floors(batch._replace(charge=hold, use=use, price=price), catalog)

    def _with_target_bids(self, catalog: Catalog, batch: Batch, reserve_micros: int) -> Ints:
        """By bid: its price. A target return's is a click's expected sales over that target."""
        if not len(bids := np.flatnonzero(catalog.pays[batch.campaign] == OWN_BID)):
            return batch.charge
        bid = np.maximum(batch.column("floor_cpc")[batch.event[bids]], reserve_micros) * 1.0
        if self.chances:
            bid *= min(1, _FIRST_CLICKS / max(self.chances.model.unsold_clicks.rows[0], 1))
            sales = self.chances.sales_micros[batch.ad[bids]]
            bid = np.where(np.isnan(sales), bid, sales / catalog.target_roas[batch.campaign[bids]])
        price = batch.charge.copy()
        price[bids] = np.minimum(price[bids], bid)
        return price

    def planned(self, catalog: Catalog, batch: Batch) -> Batch:
        """As `expected`, for a sample, which does not say which of its events are bid requests."""
        blended = self._replace(
            shown_if_held=np.where(catalog.holds, self.shown_if_held, self.show)
        )
        bids = blended.expected(catalog, batch._replace(holds=np.ones(batch.size, np.int64)))
        return bids._replace(holds=batch.holds)


def learn(
    evidence: EvidenceReader, ledger: Ledger, time: int, chances: Chances | None = None
) -> Rates:
    """The ledger must have the `tables_at` and `billing_tables_at` that time."""
    catalog = evidence.catalog
    shows, clicks, reports_shows = evidence.read(ledger, time)
    billing = ledger.table(BILLING, catalog.ledger_rows)[catalog.row[: len(catalog.ids)]].T
    holds = catalog.holds | (billing[Billing.HELD_WINS] > 0)
    knows_shows = ~catalog.per_click | reports_shows

    # A win whose notice may still come is not yet a failure.
    unshown = unclicked = np.zeros((len(catalog.ids), 2))
    if chances:
        unshown, unclicked = (
            each * catalog.per_click[:, None] for each in chances.awaited(billing[HELD].T, time)
        )
    early = unshown[:, IMPRESSIONS]
    shown = shows.counts[SHOWN]
    wins = np.maximum(shows.counts[WINS] - early, shown)
    show = np.clip(shown / wins, LOWEST_RATE / _MARGIN, 1)
    # A campaign that is outbid learns nothing, so the variance grows until it is tried again.
    variance = (1 - show) / shown * (1 + shows.quiet_minutes / _VARIANCE_DOUBLING_MINUTES)
    hoped = np.minimum(show * (1 + np.sqrt(variance)), 1)

    # Bids that lose must not lower the price of the next, which is for an ad that is shown.
    clicked = clicks.counts[CLICKS]
    only_clicks = ~reports_shows & (clicks.own[CLICKS] > 0)
    tries = clicks.counts[[WINS, SHOWN]].copy()
    tries[WINS] -= unclicked[:, IMPRESSIONS]
    tries[SHOWN] -= np.maximum(unclicked[:, IMPRESSIONS] - early, 0) * show
    tries = np.maximum(tries, _LEAST_SETTLED * clicks.counts[[WINS, SHOWN]])
    if_shown = np.minimum(clicked / np.where(only_clicks, tries[WINS], tries[SHOWN]), 1)
    click = np.where(reports_shows, show * if_shown, np.minimum(clicked / tries[WINS], 1))

    # Holds whose notices may only be late are left out here, so that this rate errs high.
    still_open = (billing[HELD] - billing[RELEASED]).T
    waiting = np.maximum(still_open[:, IMPRESSIONS] + shows.unheard - early, 0)
    settled = np.maximum(wins - waiting, shown)
    weight = np.where(knows_shows, np.clip(_MARGIN * shown / settled, LOWEST_RATE, 1), 1)

    # Without notices every hold expires, so the campaign's ads would be given away for ever.
    is_silent = clicks.is_silent | (shows.is_silent & knows_shows)
    rate, hits = np.where(clicks.is_silent, [click, clicked], [show, shown])
    probes = np.ceil(np.maximum(1 / rate, _BLIND_PROBES / hits)).astype(np.int64) + _SPARE_PROBES

    # A model's chance of a click is for an ad that is shown, even if only a history has shows.
    by_history = bool(chances and chances.knows_clicks) & (shown > 2 * (shows.counts[CLICKS] + 1))
    prices_shows = knows_shows | by_history

    late = unclicked - still_open
    late[:, MONEY] = (
        unclicked[:, MONEY] * np.where(knows_shows, show, 1) - still_open[:, MONEY] * weight
    )
    return Rates(
        holds=holds,
        show=1 - _held_share(catalog, ledger, time) * (1 - show),
        click=np.where(holds, click, 1.0),
        shown_if_held=np.where(prices_shows, show, 1.0),
        hoped_shown=np.where(prices_shows, hoped, 1.0),
        click_if_shown=if_shown,
        clicks_seen=clicked,
        hold_weight=weight,
        is_silent=is_silent,
        most_open=np.where(is_silent, probes, NO_LIMIT),
        late=np.maximum(late, 0),
        chances=chances,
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


class _OwnRates(NamedTuple):
    """The parts of `Rates` and of the catalog that price a bid, each by campaign."""

    holds: Flags
    per_click: Flags
    shown: Floats
    click: Floats
    click_if_shown: Floats
    clicks_seen: Floats  # empty if the rates are to be taken as certain


@compiled
def _expected(
    batch: Batch, price: Ints, click: Floats, show: Floats, own: _OwnRates
) -> tuple[Ints, Ints]:
    """`click` and `show` are by bid. Where one is NaN or empty, the campaign's own rate is used."""
    hold, use = price.copy(), price.copy()
    for event in range(len(batch.time)):
        is_bid_request = len(batch.holds) > 0 and batch.holds[event] > 0
        for bid in range(batch.starts[event], batch.starts[event + 1]):
            campaign = batch.campaign[bid]
            shown = own.shown[campaign]
            if len(show) and own.holds[campaign] and not np.isnan(show[bid]):
                shown = show[bid]
            if own.per_click[campaign] and np.isnan(click[bid]):
                seen = own.clicks_seen[campaign] if len(own.clicks_seen) else np.inf
                factor = gamma_draw(batch.draw[event], CAMPAIGN_STREAM + campaign, seen)
                factor *= batch.quality[bid] if len(batch.quality) else 1.0
                hold[bid] = np.ceil(price[bid] * min(1.0, own.click_if_shown[campaign] * factor))
                use[bid] = min(hold[bid], np.ceil(price[bid] * own.click[campaign] * factor))
            elif own.holds[campaign] or is_bid_request:
                if own.per_click[campaign]:
                    hold[bid] = np.ceil(price[bid] * min(1.0, click[bid]) - ROUNDING)
                use[bid] = np.ceil(hold[bid] * shown)
    return hold, use
