"""From experience to the `RateModel` that a plan carries."""

from typing import NamedTuple

import numpy as np

from adalloc.engine.billing.evidence import FIRST_CLICK_RATE
from adalloc.engine.billing.expected import Expected, open_holds
from adalloc.model.ads import AD_KEY_BITS
from adalloc.model.arrays import NONE, Array, Flags, Floats, Ints
from adalloc.model.batch import SLOT_BITS
from adalloc.model.catalog import Catalog
from adalloc.model.counters import HELD
from adalloc.model.ledger import BILLING, Ledger
from adalloc.model.lessons import DELAY_EDGES_SECONDS, Kind, lessons_of
from adalloc.model.rate_model import MEAN, NOTICE_DELAYS_MS, SALE_DELAYS_MS, Keyed, RateModel
from adalloc.trainer.learning.experience import (
    BINS,
    CLICKS,
    MICROS,
    ORDERS,
    SHOWN,
    Experience,
    Tries,
)
from adalloc.trainer.learning.pooling import NO_EFFECT, pooled

# Before anything is known: notices come within minutes, and two thirds of a week's sales in a day.
_USUAL_NOTICE_DELAYS = np.array([0.4, 0.3, 0.2, 0.06, 0.025, 0.01, 0.004, 0.001])
_USUAL_SALE_DELAYS = np.array([0.1, 0.15, 0.1, 0.05, 0.05, 0.05, 0.1, 0.4])
_USUAL_DELAYS_WEIGHT = 3  # as so many notices or sales

_CLICK_STRENGTH, _SHOW_STRENGTH, _SALES_STRENGTH = 4, 32, 8  # see `pooling`
_SWEEPS = 6  # in each of which every effect is fitted, given the others
_LEAST_SHOWN = 0.005
_LIKE_OTHERS = 5  # that a campaign reports what the others do counts as so many notices
_FIRST_ORDERS = 2  # with so many in the whole market, sales are taken at half their estimate
_UNKNOWN = Keyed.constant(np.nan)


class _Groups(NamedTuple):
    keys: Ints
    of_cell: Ints

    @classmethod
    def by(cls, keys: Ints) -> "_Groups":
        return cls(*np.unique(keys, return_inverse=True))

    def sums(self, by_cell: Array) -> Floats:
        return np.asarray(np.bincount(self.of_cell, by_cell, len(self.keys)), np.float64)


def fit(
    experience: Experience, catalog: Catalog, ledger: Ledger, previous: RateModel | None
) -> RateModel:
    """The ledger must have `BILLING`, as of the experience's time."""
    notices, delays = experience.notices, experience.notice_delays
    show_delay, click_delay = (
        _delays(delays, each, NOTICE_DELAYS_MS, _USUAL_NOTICE_DELAYS)
        for each in np.split(delays.hits.sum(axis=0), [BINS])
    )
    sale_delay = _delays(
        experience.sale_delays,
        experience.sale_delays.hits.sum(axis=0),
        SALE_DELAYS_MS,
        _USUAL_SALE_DELAYS,
    )

    # A click counts as its impression, so clicks alone would make every shown ad seem clicked.
    campaigns, (shown, clicks) = _Groups.by(notices.ad >> AD_KEY_BITS), notices.hits.T
    own_shown, own_clicks = (
        np.append(campaigns.sums(each), 0) + _LIKE_OTHERS * each.sum() / max(shown.sum(), 1e-9)
        for each in (shown, clicks)
    )
    # While clicks are few, one ad that was shown and not clicked tells that shows are reported.
    is_per_win = own_shown - own_clicks < own_clicks**2 / (own_clicks + _LIKE_OTHERS)
    per_win = is_per_win[campaigns.of_cell]
    for_shows, for_clicks = notices.settled @ show_delay, notices.settled @ click_delay
    tries = np.where(per_win, for_clicks, shown * (for_clicks + 1) / (for_shows + 1))

    listed = {key: at for at, key in enumerate(catalog.ads.campaign_key.tolist())}
    place = np.array([listed.get(key, NONE) for key in campaigns.keys.tolist()], np.int64)[
        campaigns.of_cell
    ]
    learns = np.append(catalog.learns_clicks, False)[place]
    guess = np.array([*(each.ctr or np.nan for each in catalog.campaigns), np.nan])[place]
    in_slots = ~per_win & (notices.place % (1 << SLOT_BITS) > 0) & shown.any()
    return RateModel(
        **_click_effects(notices, learns & (tries + clicks > 0), tries, guess),
        is_per_win=Keyed(campaigns.keys, is_per_win * 1.0),
        **_show_effects(notices, in_slots, for_shows),
        **_sales(experience.sales, sale_delay),
        show_delay=Keyed.constant(show_delay),
        click_delay=Keyed.constant(click_delay),
        held=_held(catalog, ledger, previous, experience.time),
        made_at=Keyed.constant(experience.time),
    )


def first_lessons(catalog: Catalog, expected: Expected) -> Array:
    """What each campaign's own rate rests on, for a deployment that has served without a model."""
    rates = expected.rates
    known = np.flatnonzero(catalog.per_click & (rates.clicks_seen >= 2))
    ad, clicks = catalog.ads.key[catalog.ads.first[known]], rates.clicks_seen[known]
    counts = {
        Kind.WIN: clicks / rates.click[known],
        Kind.SHOWN: np.where(
            rates.click < rates.click_if_shown, 1 / rates.click_if_shown, 1 / rates.click
        )[known]
        * clicks,
        Kind.CLICK: clicks,
    }
    return np.concatenate([lessons_of(kind, ad, weight=each) for kind, each in counts.items()])


def _click_effects(notices: Tries, among: Flags, tries: Floats, guess: Floats) -> dict[str, Keyed]:
    """`guess` is by cell: its campaign's stated rate, which stands in for the market's, or NaN."""
    ad, place, clicks = notices.ad[among], notices.place[among], notices.hits[among, CLICKS]
    tries, guess = tries[among], guess[among]
    groups = {
        "placement_click": _Groups.by(place >> SLOT_BITS),
        "slot_click": _Groups.by(np.maximum(place % (1 << SLOT_BITS), 1)),
        "campaign_click": (campaigns := _Groups.by(ad >> AD_KEY_BITS)),
        "ad_click": (ads := _Groups.by(ad)),
    }
    effects = dict.fromkeys(groups, Keyed.constant(NO_EFFECT))
    factors, market = dict.fromkeys(groups, np.ones(len(ad))), FIRST_CLICK_RATE
    has_siblings = (
        np.bincount(campaigns.keys.searchsorted(ads.keys >> AD_KEY_BITS))[campaigns.of_cell] > 1
    )
    varied = [
        name
        for name, each in groups.items()
        if len(each.keys) > 1 or name in ("campaign_click", "ad_click")
    ]
    is_stated = ~np.isnan(guess)
    for name in varied * (_SWEEPS if len(varied) > 2 or has_siblings.any() else 1):
        group = groups[name]
        others = tries * np.prod([factors[each] for each in groups if each != name], axis=0)
        if name == "campaign_click":
            hits, exposure = (group.sums(each * ~is_stated) for each in (clicks, others))
            market = pooled(hits, exposure, _CLICK_STRENGTH, FIRST_CLICK_RATE).level
        counted = has_siblings if name == "ad_click" else np.ones(len(ad), np.bool_)
        hits, expected = (
            group.sums(each * counted)
            for each in (clicks, others * np.where(is_stated, guess, market))
        )
        # A place's effect is beside other places'. The campaigns' take up all that is left.
        first_guess = 1.0 if name in ("placement_click", "slot_click") else None
        level_variance = 0 if name == "ad_click" else 1 / (hits.sum() + 1)
        table = pooled(hits, expected, _CLICK_STRENGTH, first_guess, level_variance).effects
        effects[name], factors[name] = Keyed(group.keys, table), table[group.of_cell, MEAN]

    # The first slot's effect goes into the campaigns', so that the others' are shares of it.
    slots = effects["slot_click"]
    first = float(slots.of(np.array([1]))[0, MEAN])
    by_slot = slots.rows[:, MEAN] / first
    by_slot[-1] = by_slot[max(len(by_slot) - 2, 0)]  # a new slot is like the last that is known
    scaled = effects["campaign_click"].rows * np.array([first, 1, first, 1, first, 1])
    return effects | {
        "market_click": Keyed.constant(market) if among.any() else _UNKNOWN,
        "campaign_click": effects["campaign_click"]._replace(rows=scaled),
        "slot_click": Keyed(slots.keys, by_slot),
    }


def _show_effects(notices: Tries, among: Flags, tries: Floats) -> dict[str, Keyed]:
    shown, tries = notices.hits[among, SHOWN], tries[among]
    slots = _Groups.by(notices.place[among] % (1 << SLOT_BITS))
    campaigns = _Groups.by(notices.ad[among] >> AD_KEY_BITS)
    factor, by_slot = np.ones(len(campaigns.keys) + 1), np.zeros(0)
    for _ in range(3 * among.any()):
        by_slot = (slots.sums(shown) + 1) / (slots.sums(tries * factor[campaigns.of_cell]) + 1)
        expected = campaigns.sums(tries * by_slot[slots.of_cell])
        factor = pooled(campaigns.sums(shown), expected, _SHOW_STRENGTH).effects[:, MEAN]
    return {
        "slot_show": Keyed(slots.keys, np.append(np.maximum(by_slot, _LEAST_SHOWN), np.nan)),
        "campaign_show": Keyed(campaigns.keys, factor),
    }


def _sales(sales: Tries, delay: Floats) -> dict[str, Keyed]:
    """A click's sales are its chance of an order times an order's value, each of them pooled."""
    clicks, orders, micros = sales.settled @ delay, sales.hits[:, ORDERS], sales.hits[:, MICROS]
    if not (orders.sum() > 0 and clicks.sum() > 0):
        return {
            "campaign_sales": _UNKNOWN,
            "ad_sales": _UNKNOWN,
            "unsold_clicks": Keyed.constant(clicks.sum()),
        }
    campaigns, by_ad = _Groups.by(sales.ad >> AD_KEY_BITS), np.ones(len(clicks))
    for _ in range(3):
        market, effects = pooled(
            campaigns.sums(orders),
            campaigns.sums(clicks * by_ad),
            _SALES_STRENGTH,
            first_guess=orders.sum() / clicks.sum(),
        )
        rate = market * effects[:, MEAN]
        by_ad = pooled(orders, clicks * rate[campaigns.of_cell], _SALES_STRENGTH).effects[:-1, MEAN]
    rate *= orders.sum() / (orders.sum() + _FIRST_ORDERS)

    # The market's value counts as one order for a campaign, and the campaign's as one for an ad.
    usual = micros.sum() / orders.sum()
    value = np.append((campaigns.sums(micros) + usual) / (campaigns.sums(orders) + 1), usual)
    own = rate[campaigns.of_cell] * by_ad * (micros + value[campaigns.of_cell]) / (orders + 1)
    order = sales.ad.argsort()
    return {
        "campaign_sales": Keyed(campaigns.keys, rate * value),
        "ad_sales": Keyed(sales.ad[order], np.append(own[order], np.nan)),
        "unsold_clicks": Keyed.constant(0),
    }


def _delays(tries: Tries, by_bin: Floats, means_ms: Floats, usual: Floats) -> Floats:
    """The weights of the exponential delays, by expectation and maximisation.

    A long delay has had less time to show itself, so each counts against its own settled share.
    """
    if not by_bin.any():
        return usual
    settled = tries.settled.sum(axis=0) / np.maximum(
        (tries.settled + tries.pending).sum(axis=0), 1e-9
    )
    bins = np.flatnonzero(by_bin)
    beyond = np.exp(-1000 * DELAY_EDGES_SECONDS[:, None] / means_ms)
    in_bin, counts, weights = (
        (beyond[:-1] - beyond[1:])[bins] + 1e-12,
        by_bin[bins],
        np.full(len(usual), 1 / len(usual)),
    )
    for _ in range(30):
        seen = weights * ((counts / (in_bin @ weights)) @ in_bin)
        in_the_end = counts.sum() / max(weights @ settled, 1e-9)
        weights = (seen + _USUAL_DELAYS_WEIGHT * usual) / (
            in_the_end * settled + _USUAL_DELAYS_WEIGHT
        )
        weights /= weights.sum()
    return weights


def _held(catalog: Catalog, ledger: Ledger, previous: RateModel | None, now: int) -> Keyed:
    """For `RateModel.held`."""
    own = np.flatnonzero(catalog.per_click)
    own = own[catalog.ads.campaign_key[own].argsort()]
    keys, billing = (
        catalog.ads.campaign_key[own],
        ledger.table(BILLING, catalog.ledger_rows)[catalog.row[own]],
    )
    rows = np.zeros((len(own) + 1, 2, 1 + len(NOTICE_DELAYS_MS)))
    rows[:-1, :, 0], rows[-1, :, 0] = billing[:, HELD], np.nan
    rows[:-1, :, 1:] = (
        previous.recently_held(keys, billing[:, HELD], now)
        if previous
        else open_holds(billing)[..., None]
    )
    return Keyed(keys, rows)
