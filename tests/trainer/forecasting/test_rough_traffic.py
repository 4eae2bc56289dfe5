"""Spikes, outages, holidays, bursts and clock changes, in the history and on the day."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from adalloc.model.batch import concatenate
from adalloc.model.calendar import Calendar, Occasion
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.periods import BUCKET, HOUR, MINUTE, day_start, to_datetime
from tests.support.desk import START, Desk, at, forecast_at, traffic

ONE, BOOKED, OTHER = [[1000]], [[5000, 1000]], [[0, 1000]]
CONTRACT = {"cpm_micros": 5_000_000, "penalty_cpm_micros": 5_000_000}


def volume(forecast, first, last):
    return forecast.volumes(np.arange(at(first), at(last), BUCKET) // BUCKET).sum()


def three_weeks(odd_hours, rate):
    first, last = odd_hours
    return traffic(ONE, lambda hour: rate if first <= hour < last else 100, -21 * 24, 0)


def push(events, hour, minutes):
    """Nearly all of its events come within so many minutes."""
    batch = traffic(BOOKED, events, hour, hour + 1)
    delays = np.random.default_rng(0).exponential(minutes * MINUTE / 3, batch.size)
    return batch._replace(time=at(hour) + np.sort(delays).astype(np.int64))


def desk_for(goal, *history):
    return Desk([Campaign(id="deal", **goal, **CONTRACT), Campaign(id="filler")], *history)


def wins(desk, *day):
    batch = concatenate(list(day))
    return desk.run(batch.take(np.argsort(batch.time))).spend(0, [0, 24])[0] / 5000


@pytest.mark.parametrize(
    ("hours", "rate"),
    [((-168, -144), 1500), ((-160, -154), 0), ((-168, -120), 40)],
    ids=["a viral day", "an outage", "a holiday"],
)
def test_one_odd_day_does_not_move_its_weekday(hours, rate):
    forecast = forecast_at(0, 1, three_weeks(hours, rate))
    assert volume(forecast, 0, 24) == pytest.approx(2400, rel=0.06)
    assert volume(forecast, 8, 14) == pytest.approx(600, rel=0.12)


def test_a_spike_does_not_move_the_hours_of_a_weekday_that_was_seen_once():
    history = traffic(ONE, lambda hour: 1000 if -150 <= hour < -146 else 100, -8 * 24, 0)
    forecast = forecast_at(0, 1, history)
    assert volume(forecast, 18, 22) / volume(forecast, 0, 24) == pytest.approx(4 / 24, rel=0.3)


def test_a_stray_event_does_not_make_empty_days():
    stray = traffic(ONE, 100, -144, -143).between(0, 1)
    forecast = forecast_at(0, 1, stray, traffic(ONE, 100, -24, 0))
    assert volume(forecast, 0, 24) == pytest.approx(2400, rel=0.06)


def test_hours_that_are_always_empty_are_no_outage():
    closed_at_night = traffic(ONE, lambda hour: 200 * (hour % 24 >= 8), -7 * 24, 0)
    assert volume(forecast_at(0, 1, closed_at_night), 0, 8) < 1


def test_the_error_is_measured_on_the_past_and_outlives_the_sample():
    steady, holiday = three_weeks((0, 0), 100), three_weeks((-168, -96), 40)
    assert forecast_at(0, 1, steady).week.error.of_a_day < 0.02
    assert forecast_at(0, 1, holiday).week.error.of_a_day > 0.15
    desk = Desk([Campaign(id="a", daily_budget_micros=10**6)], steady)
    earlier = replace(desk.train(0).plan, made_at=at(-28 * 24), forecast_error=0.2)
    remembered = forecast_at(0, 1, steady, previous=earlier).week.error.of_a_day
    assert remembered == pytest.approx(0.1, abs=0.01)


def test_the_calendar_leaves_days_out_and_foretells_others():
    holiday = three_weeks((-72, 0), 40)
    calendar = Calendar((Occasion(at(-72), at(0)), Occasion(at(48), at(72), 3.0)))
    assert volume(forecast_at(0, 1, holiday), 0, 24) < 1200
    told = forecast_at(0, 1, holiday, calendar=calendar)
    assert volume(told, 0, 24) == pytest.approx(2400, rel=0.06)
    assert volume(told, 48, 72) == pytest.approx(7200, rel=0.06)
    assert told.week.error.of_a_day < 0.03


def test_the_forecast_moves_with_the_clocks():
    """Berlin's go forward on 29 March, so its evening comes an hour sooner by UTC."""
    change = (day_start(date(2026, 3, 29), "UTC") - START) // HOUR
    winter = traffic(ONE, lambda hour: 900 if hour % 24 // 1 == 19 else 100, change - 168, change)
    berlin = Catalog([Campaign(id="a", timezone="Europe/Berlin")])
    forecast = forecast_at(change, berlin, winter)
    assert (
        volume(forecast, change + 18, change + 19)
        > 700
        > 200
        > volume(forecast, change + 19, change + 20)
    )


def test_audiences_in_several_zones_keep_their_own_hours():
    east, west = (
        traffic([bids], lambda hour, noon=noon: 300 * (abs(hour % 24 - noon) < 4), -72, 0)
        for bids, noon in (([1000, 0], 5), ([0, 1000], 18))
    )
    forecast = forecast_at(0, 2, east, west)
    morning, evening = (
        forecast.bidders @ forecast.volumes(np.arange(at(h), at(h + 12), BUCKET) // BUCKET).sum(1)
        for h in (0, 12)
    )
    assert [*morning, *evening] == pytest.approx([2325, 0, 0, 2325], abs=150)


@pytest.mark.parametrize("hour", [5, 9, 15], ids=["early", "on time", "late"])
def test_a_contract_on_a_burst_is_delivered_whenever_the_burst_comes(hour):
    def burst(first, last, sent):
        return traffic([[5000, 1000]], lambda h: 2000 * (h % 24 // 1 == sent), first, last)

    deal = Campaign(id="deal", daily_impressions=1000, **CONTRACT)
    history = burst(-96, 0, 9), traffic([[0, 1000]], 100, -96, 0)
    desk = Desk([deal, Campaign(id="filler")], *history).run(burst(0, 24, hour))
    assert desk.spend(0, [0, 24])[0] == 1000 * 5000


def test_a_contract_is_delivered_on_a_push_of_minutes():
    history = [push(2400, 12 - 24 * days, 3) for days in range(1, 5)]
    desk = desk_for({"daily_impressions": 1200}, traffic(OTHER, 60, -96, 0), *history)
    assert wins(desk, traffic(OTHER, 60), push(2400, 12.1, 3)) >= 1190


def test_a_burst_that_comes_early_on_top_of_steady_traffic_is_not_expected_again():
    history = [push(2500, 20 - 24 * days, 60) for days in range(1, 5)]
    desk = desk_for({"daily_impressions": 4500}, traffic(BOOKED, 170, -96, 0), *history)
    assert wins(desk, traffic(BOOKED, 170), push(2500, 8, 60)) == 4500


def test_a_flight_takes_its_share_of_a_moved_burst_and_little_of_a_spike():
    flight = {"total_impressions": 10_000, "end": to_datetime(at(240))}
    sends = [push(2000, 15 - 24 * days, 30) for days in range(1, 8)]
    desk = desk_for(flight, traffic(OTHER, 60, -168, 0), *sends)
    assert wins(desk, traffic(OTHER, 60), push(2000, 9, 30)) == pytest.approx(1000, rel=0.1)
    desk = desk_for(flight, traffic(BOOKED, 85, -168, 0))
    assert wins(desk, traffic(BOOKED, 85), push(2000, 9, 30)) < 1400


@pytest.mark.parametrize("pacing", ["even", "free"])
def test_a_flight_takes_a_weekly_send_that_comes_days_early(pacing):
    history = [push(4000, 82 - 168 * weeks, 90) for weeks in (1, 2, 3)]
    flight = {"total_impressions": 1500, "end": to_datetime(at(120)), "pacing": pacing}
    desk = desk_for(flight, traffic(OTHER, 40, -504, 0), *history)
    assert wins(desk, traffic(OTHER, 40), push(4000, 10, 90)) >= 1490


@pytest.mark.parametrize(
    ("days", "viral", "share"),
    [(7, (-6, -5), 1 / 3), (21, (-12, -5), 1 / 3), (14, (-12, -5), 1 / 10)],
    ids=["two days of the only week", "two weeks of three", "every week"],
)
def test_a_flight_waits_for_a_busy_weekday_only_if_every_week_has_had_it(days, viral, share):
    history = traffic(BOOKED, lambda hour: 40 * (8 if hour // 24 in viral else 1), -24 * days, 0)
    desk = desk_for({"total_impressions": 2100, "end": to_datetime(at(72))}, history)
    first_day = desk.train(0).plan.flights.planned_by(at(24))
    assert first_day / 2100 == pytest.approx(share, abs=0.05)


def test_a_contract_finishes_before_a_higher_tier_that_starts_off_the_hour():
    sponsor = Campaign(id="sponsor", priority=1, start=to_datetime(at(15.33)))
    deal, kinds = Campaign(id="deal", daily_impressions=2550, **CONTRACT), [[5000, 1000, 9000]]
    desk = Desk([deal, Campaign(id="filler"), sponsor], traffic(kinds, 200, -168, 0))
    assert wins(desk, traffic(kinds, 200, 0, 16)) == 2550


def test_a_contract_finishes_before_a_higher_tiers_evening():
    """Its day has a fifth to spare, and is a little thinner than the days before."""
    evening = Campaign(id="sponsor", priority=1, start=to_datetime(at(18)))
    deal = Campaign(id="deal", daily_impressions=2880, **CONTRACT)
    kinds = [[9000, 5000, 1000]]
    desk = Desk([evening, deal, Campaign(id="filler")], traffic(kinds, 200, -72, 0))
    assert desk.run(traffic(kinds, 190, 0, 24)).spend(1, [0, 24])[0] == 2880 * 5000
