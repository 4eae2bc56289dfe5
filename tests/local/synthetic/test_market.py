from datetime import date, timedelta

import numpy as np
import pytest

from adalloc.local.synthetic.logs import day_of_events
from adalloc.local.synthetic.market import Market

DAY = date(2026, 3, 4)
MARKET = Market(seed=3, campaigns=40, events=40_000)


def by_hour(change):
    return np.array([len(each.time) for each in MARKET.day(DAY, change)]).reshape(24, 4).sum(axis=1)


def test_a_day_has_about_the_events_asked_for_in_order_and_with_a_daily_rhythm():
    time = np.concatenate([each.time for each in MARKET.day(DAY)])
    assert len(time) == pytest.approx(40_000, rel=0.02)
    assert (np.diff(time) >= 0).all()
    assert set(time.astype("datetime64[ms]").astype("datetime64[D]").tolist()) == {DAY}
    assert by_hour("none")[16] > 2 * by_hour("none")[4]


def test_a_slump_halves_the_afternoon_and_a_spike_multiplies_the_late_morning():
    usual, slump, spike = map(by_hour, ("none", "slump", "spike"))
    assert slump[:13].tolist() == usual[:13].tolist()
    assert slump[13:].sum() / usual[13:].sum() == pytest.approx(0.5, abs=0.02)
    assert spike[10] > 4 * usual[10]
    assert spike[14:].sum() / usual[14:].sum() == pytest.approx(1, abs=0.04)


def test_a_shift_changes_the_topics_and_not_the_volume():
    def topics(day, change):
        return np.bincount(np.concatenate([each.topic for each in MARKET.day(day, change)]))

    usual, shifted = topics(DAY, "none"), topics(DAY, "shift")
    assert shifted.sum() == pytest.approx(usual.sum(), rel=0.03)
    assert abs(shifted - usual).sum() > 5 * abs(topics(date(2026, 3, 5), "none") - usual).sum()


def test_the_campaigns_that_bid_are_those_whose_targeting_matches():
    market = Market(seed=1, campaigns=15, events=500)
    wants = {each.id: each.targeting.include for each in market.campaigns(attrs=True)}
    priced, described = (
        [each for part in day_of_events(market, DAY, attrs=attrs) for each in part]
        for attrs in (False, True)
    )
    assert sum(len(each.bids) for each in priced) > 1000
    for bids, event in zip((each.bids for each in priced), described, strict=True):
        assert set(bids) == {
            name for name, lists in wants.items() if all(event.attrs[k] in lists[k] for k in lists)
        }


def test_rough_weeks_have_spikes_outages_holidays_and_a_burst_that_moves():
    market, days = (
        Market(3, 12, 5000, rough=True),
        [date(2026, 1, 1) + timedelta(n) for n in range(60)],
    )
    visits = [list(market.day(day)) for day in days]
    counts = np.array([[len(each.time) for each in day] for day in visits])
    usual = np.median(counts, axis=0)
    others = np.array([[(each.topic > 0).sum() for each in day] for day in visits])
    assert (others > 3 * usual).any()
    assert ((counts == 0) & (usual > 30)).any()
    assert (counts.all(axis=1) & (counts.sum(axis=1) < 0.65 * usual.sum())).any()
    assert (counts - others).argmax(axis=1).std() > 4  # in quarters of an hour
