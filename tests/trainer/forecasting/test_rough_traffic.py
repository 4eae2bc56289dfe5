"""Spikes, outages, holidays, bursts and clock changes, in the history and on the day."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from adalloc.model.calendar import Calendar, Occasion
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.periods import BUCKET, HOUR, day_start, to_datetime
from tests.support.desk import START, Desk, at, forecast_at, traffic

ONE = [[1000]]
CONTRACT = {"cpm_micros": 5_000_000, "penalty_cpm_micros": 5_000_000}


def volume(forecast, first, last):
    return forecast.volumes(np.arange(at(first), at(last), BUCKET) // BUCKET).sum()


def three_weeks(odd_hours, rate):
    first, last = odd_hours
    return traffic(ONE, lambda hour: rate if first <= hour < last else 100, -21 * 24, 0)


@pytest.mark.parametrize(
    ("hours", "rate"),
    [((-168, -144), 1500), ((-160, -154), 0), ((-168, -120), 40)],
    ids=["a viral day", "an outage", "a holiday"],
)
def test_one_odd_day_does_not_move_its_weekday(hours, rate):
    forecast = forecast_at(0, 1, three_weeks(hours, rate))
    assert volume(forecast, 0, 24) == pytest.approx(2400, rel=0.06)
    assert volume(forecast, 8, 14) == pytest.approx(600, rel=0.12)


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


def test_a_contract_finishes_before_a_higher_tiers_evening():
    """Its day has a fifth to spare, and is a little thinner than the days before."""
    evening = Campaign(id="sponsor", priority=1, start=to_datetime(at(18)))
    deal = Campaign(id="deal", daily_impressions=2880, **CONTRACT)
    kinds = [[9000, 5000, 1000]]
    desk = Desk([evening, deal, Campaign(id="filler")], traffic(kinds, 200, -72, 0))
    assert desk.run(traffic(kinds, 190, 0, 24)).spend(1, [0, 24])[0] == 2880 * 5000
