"""The rate model, fitted to lessons whose true rates are known."""

import numpy as np
import pytest

from adalloc.errors import AdallocError
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import Ledger
from adalloc.model.lessons import Kind, lessons_of
from adalloc.model.periods import DAY, HOUR
from adalloc.model.rate_model import MEAN, ODD_SHARE
from adalloc.trainer.learning.experience import Experience
from adalloc.trainer.learning.fit import fit
from adalloc.trainer.learning.pooling import pooled

NOW = 20_000 * DAY
CATALOG = Catalog([Campaign(id=name, cpc_micros=500_000, products=[name]) for name in "ab"])
KEYS = CATALOG.ads.key


def fitted(*lessons):
    experience = Experience.none()
    experience.add(np.concatenate(lessons), NOW)
    return fit(Experience.from_bytes(experience.to_bytes()), CATALOG, Ledger(), None)


def shown_and_clicked(ad, slot, shown, rate):
    common = {"ad": KEYS[[ad]], "place": slot, "time": NOW - DAY}
    counts = {Kind.WIN: shown, Kind.SHOWN: shown, Kind.CLICK: shown * rate}
    return np.concatenate([lessons_of(kind, weight=n, **common) for kind, n in counts.items()])


def test_groups_that_have_proved_alike_are_drawn_together_and_unlike_ones_are_not():
    rng, tries = np.random.default_rng(1), np.full(200, 500.0)
    spreads = []
    for rates in (np.full(200, 0.02), rng.lognormal(np.log(0.02), 0.8, 200)):
        hits = rng.poisson(rates * tries) * 1.0
        level, effects = pooled(hits, tries, 4, 0.5)
        spreads.append(np.std(level * effects[:-1, MEAN]) / np.std(hits / tries))
    assert spreads[0] < 0.5 and spreads[1] > 0.8


def test_a_crowd_of_poor_ads_does_not_hide_a_good_one():
    level, effects = pooled(np.array([*[1.0] * 30, 20]), np.full(31, 1000.0), 4, 0.02)
    assert level * effects[30, MEAN] > 0.012 and effects[30, ODD_SHARE] > 0.9
    assert level * effects[0, MEAN] < 0.002


def test_a_good_ad_that_was_mostly_in_a_poor_slot_is_still_the_better():
    model = fitted(
        shown_and_clicked(0, 1, 20_000, 0.05),
        shown_and_clicked(0, 2, 2000, 0.01),
        shown_and_clicked(1, 1, 2000, 0.1),
        shown_and_clicked(1, 2, 20_000, 0.02),
    )
    effect = model.campaign_click.of(CATALOG.ads.campaign_key)[:, MEAN]
    assert model.market_click.rows[0] * effect == pytest.approx([0.05, 0.1], rel=0.12)
    assert model.slot_click.of(np.array([1, 2])) == pytest.approx([1, 0.2], rel=0.12)


def test_recent_clicks_whose_sales_may_still_come_are_not_failures():
    """Both sell 10 on a fifth of their clicks, a day later on average. One is six hours old."""
    rng, lessons = np.random.default_rng(2), []
    for ad, oldest in ((0, 7 * DAY), (1, 6 * HOUR)):
        age, delay = rng.integers(0, oldest, 8000), rng.exponential(DAY, 8000)
        sold = delay[(rng.random(8000) < 0.2) & (delay < age)]
        lessons.append(lessons_of(Kind.PRODUCT_CLICK, KEYS[[ad] * 8000], time=NOW - age))
        lessons.append(lessons_of(Kind.SALE, KEYS[[ad] * len(sold)], sold, micros=10_000_000))
    assert len(sold) / 8000 < 0.03
    assert fitted(*lessons).ad_sales.of(KEYS) == pytest.approx([2_000_000] * 2, rel=0.2)


def test_damaged_experience_names_its_key():
    with pytest.raises(AdallocError, match="delete the key `experience`"):
        Experience.from_bytes(Experience.none().to_bytes()[:100])


@pytest.mark.parametrize(("shown", "clicks", "is_per_win"), [(1, 1, False), (30, 30, True)])
def test_one_lucky_click_does_not_make_lost_bids_count_as_unclicked(shown, clicks, is_per_win):
    counts = {Kind.WIN: 800, Kind.SHOWN: shown, Kind.CLICK: clicks}
    own = [lessons_of(kind, KEYS[[1]], weight=n, time=NOW - DAY) for kind, n in counts.items()]
    model = fitted(shown_and_clicked(0, 0, 300, 0.02), *own)
    assert model.is_per_win.of(CATALOG.ads.campaign_key).tolist() == [False, is_per_win]


@pytest.mark.parametrize(("shown", "is_per_win"), [(1.9, False), (1, True)])
def test_a_lone_campaign_reports_shows_if_one_was_not_clicked(shown, is_per_win):
    counts = {Kind.WIN: 800, Kind.SHOWN: shown, Kind.CLICK: 1}
    model = fitted(*(lessons_of(kind, KEYS[:1], weight=n) for kind, n in counts.items()))
    assert model.is_per_win.rows[0] == is_per_win
