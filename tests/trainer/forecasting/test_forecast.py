import numpy as np
import pytest

from adalloc.model.periods import BUCKET
from tests.support.desk import at, forecast_at, traffic

BOTH = [[1000, 0], [0, 1000]]


def expected(now, first, last, *seen):
    """At one hour, the traffic foreseen between two others."""
    forecast = forecast_at(now, 3, *seen)
    return forecast.traffic(range(at(first) // BUCKET, at(last) // BUCKET))


def offered(foreseen):
    """Each campaign's share of the events."""
    return np.bincount(foreseen.batch.campaign, foreseen.bid_weight, 3) / foreseen.volume


def test_volume_and_bidders_follow_the_time_of_day():
    yesterday = traffic([[1000, 0]], 200, -24, -12), traffic([[0, 1000]], 800, -12, 0)
    morning, evening = expected(0, 0, 12, *yesterday), expected(0, 12, 24, *yesterday)
    assert [morning.volume, evening.volume] == pytest.approx([each.size for each in yesterday])
    assert offered(morning) == pytest.approx([1, 0, 0])
    assert offered(evening) == pytest.approx([0, 1, 0])
    assert at(12) <= evening.batch.time.min() <= evening.batch.time.max() < at(24)


def test_a_sample_is_weighted_up_to_the_traffic_that_it_stands_for():
    busy = traffic(BOTH, 40_000, -24, -23)
    foreseen = expected(0, 0, 1, busy, traffic(BOTH, 100, -23, 0))
    assert foreseen.batch.size < busy.size / 4
    assert foreseen.volume == pytest.approx(busy.size)


@pytest.mark.parametrize("days", [7, 8])
def test_a_weekday_is_forecast_from_the_same_weekday_once_there_is_one(days):
    def weekly(hour):
        return {0: 100, 5: 800, 6: 800}.get(hour // 24 % 7, 400)

    assert expected(0, 0, 24, traffic(BOTH, weekly, -6 * 24, 0)).volume > 0.95 * 24 * 400
    week = traffic(BOTH, weekly, -days * 24, 0)
    assert expected(0, 0, 24, week).volume == pytest.approx(24 * 100, rel=0.06)
    assert expected(0, 24, 48, week).volume == pytest.approx(24 * 400, rel=0.06)


def test_one_odd_day_in_three_does_not_set_the_volume():
    days = traffic(BOTH, lambda hour: 2000 if -48 <= hour < -24 else 400, -72, 0)
    assert expected(0, 0, 24, days).volume == pytest.approx(24 * 400, rel=0.1)


@pytest.mark.parametrize("days_ago", [2, 3])
def test_a_lasting_change_of_level_counts_once(days_ago):
    days = traffic(BOTH, lambda hour: 2000 if hour >= -24 * days_ago else 1000, -96, 0)
    assert expected(0, 0, 24, days).volume == pytest.approx(24 * 2000, rel=0.06)


def test_a_rise_that_is_one_day_old_is_expected_to_fade():
    days = traffic(BOTH, lambda hour: 2000 if hour >= -24 else 1000, -96, 0)
    assert expected(0, 0, 4, days).volume == pytest.approx(4 * 2000, rel=0.06)
    volumes = forecast_at(0, 3, days).volumes(np.arange(at(72), at(96), BUCKET) // BUCKET)
    assert volumes.sum() == pytest.approx(24 * 1000, rel=0.06)


def test_without_history_it_learns_from_today():
    foreseen = expected(10, 10, 24, traffic([[1000, 0]] * 3 + [[0, 1000]], 2000, 0, 10))
    assert foreseen.volume == pytest.approx(14 * 2000, rel=0.06)
    assert offered(foreseen) == pytest.approx([0.75, 0.25, 0], abs=0.03)


def test_without_history_it_expects_the_latest_audience():
    seen = traffic([[1000, 0]], 1000, 0, 8), traffic([[0, 1000]], 1000, 8, 11)
    assert offered(expected(11, 11, 24, *seen))[1] > 0.8


def test_without_history_a_moving_audience_is_told_by_its_last_half_hour():
    hours = [traffic([[1000, 0]] * (8 - n) + [[0, 1000]] * n, 4000, n, n + 1) for n in range(7)]
    assert offered(expected(7, 7, 24, *hours))[1] == pytest.approx(6 / 8, abs=0.04)


def test_without_history_a_steady_audience_is_told_by_all_of_its_hours():
    foreseen = expected(12, 12, 24, traffic(BOTH, 40, 0, 12, scatter=0.3))
    # Of 480 events, each with a price of its own.
    assert len(np.unique(foreseen.batch.charge)) > 350


def test_with_only_a_night_seen_it_expects_a_busier_day():
    night = traffic(BOTH, lambda hour: 1100 - 200 * hour, 0, 3)
    assert expected(3, 12, 15, night).volume > 1.8 * night.size


def test_with_nothing_seen_nothing_is_expected():
    assert expected(0, 0, 24).volume == 0


def test_a_day_like_yesterday_changes_nothing():
    yesterday = traffic(BOTH, 1000, -24, 0, scatter=0.3)
    before = forecast_at(0, 3, yesterday)
    after = forecast_at(12, 3, yesterday, traffic(BOTH, 1000, 0, 12, scatter=0.3))
    evening = np.arange(at(12), at(24), BUCKET) // BUCKET
    assert after.volumes(evening) == pytest.approx(before.volumes(evening))
    assert np.isin(after.traffic(range(*evening[[0, -1]])).batch.charge, yesterday.charge).all()


def test_a_slump_is_expected_to_last_and_a_surge_to_pass():
    def three_hours_on(rate):
        seen = traffic(BOTH, 2000, -24, 11), traffic(BOTH, rate, 11, 12)
        return expected(12, 15, 16, *seen).volume

    assert three_hours_on(800) < 1400
    assert three_hours_on(8000) < 2400


def test_a_whole_morning_at_another_level_sets_the_level_of_the_day():
    seen = traffic(BOTH, 1000, -24, 0), traffic(BOTH, 2000, 0, 12)
    assert expected(12, 18, 24, *seen).volume == pytest.approx(12_000, rel=0.06)


@pytest.mark.parametrize(
    ("today", "shares"),
    [
        ([[1000, 0, 0]] * 4 + [[0, 1000, 0]], [0.8, 0.2, 0]),
        ([[1000, 0, 0], [0, 1000, 0], [0, 0, 1000], [0, 0, 1000]], [0.25, 0.25, 0.5]),
    ],
    ids=["another mix", "a new campaign"],
)
def test_todays_bidders_correct_the_hours_ahead(today, shares):
    foreseen = expected(6, 6, 12, traffic(BOTH, 1000, -24, 0), traffic(today, 1000, 0, 6))
    assert offered(foreseen) == pytest.approx(shares, abs=0.03)
    assert foreseen.volume == pytest.approx(6000, rel=0.05)


def test_a_campaign_that_now_bids_more_is_expected_to_go_on():
    seen = traffic(BOTH, 1000, -24, 0, 0.2), traffic([[1500, 0], [0, 1000]], 1000, 0, 6, 0.2)
    batch = expected(6, 6, 24, *seen).batch
    medians = [np.median(batch.charge[batch.campaign == each]) for each in range(2)]
    assert medians == pytest.approx([1500, 1000], rel=0.03)


def test_it_knows_nothing_of_later_buckets():
    past, future = traffic(BOTH, 500, -24, 6), traffic([[9000, 9000]], 3000, 6, 24)
    blind, tempted = expected(6, 6, 24, past), expected(6, 6, 24, past, future)
    assert tempted.volume == pytest.approx(blind.volume)
    assert tempted.batch.charge.max() == 1000
