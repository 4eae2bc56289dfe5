from datetime import date, timedelta

import numpy as np
import pytest

from adalloc.model.campaign import Campaign
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.due import due_between, is_house_ad, running_days, running_time
from adalloc.model.flight_plan import FlightPlan
from adalloc.model.periods import BUCKET, DAY, HOUR, day_start, local_time

WEDNESDAY = date(2026, 3, 4)
DAWN = day_start(WEDNESDAY, "UTC")
FORTNIGHT = {"total_impressions": 1400, "start": date(2026, 3, 2), "end": date(2026, 3, 15)}
WEEKDAYS = {"weekdays": (0, 1, 2, 3, 4)}


@pytest.mark.parametrize(
    ("fields", "due"),
    [
        (FORTNIGHT, 100),
        (FORTNIGHT | {"targeting": WEEKDAYS}, 150),
        (FORTNIGHT | {"targeting": {"weekdays": (5, 6)}}, 0),
        (FORTNIGHT | {"targeting": {"hours": (9, 10)}, "end": "2026-03-05T10:00:00"}, 800),
        (FORTNIGHT | {"start": date(2026, 3, 5)}, 0),
        (FORTNIGHT | {"end": WEDNESDAY}, 1200),
        ({"total_impressions": 1400}, 1200),
        ({"daily_impressions": 1400}, 1200),
    ],
)
def test_what_is_left_is_spread_over_the_time_that_a_campaign_runs(fields, due):
    catalog = Catalog([Campaign(id="a", **fields)])
    assert due_between(catalog, np.array([200]), DAWN, DAWN + DAY) == pytest.approx([due])
    limits = (1200, None) if "daily_impressions" in fields else (None, 1200)
    assert running_days(catalog, [(WEDNESDAY, True)]).due(0, *limits) == due


def test_a_flight_plan_overrules_the_clock_for_the_totals_that_it_knows():
    catalog = Catalog([Campaign(id=name, **FORTNIGHT) for name in ("new", "planned")])
    flights = FlightPlan(
        edges=DAWN + DAY * np.array([0, 2]),
        is_flight=np.array([True]),
        planned=np.array([[200.0, 800.0]]),
        **dict.fromkeys(("projected", "finishes", "price", "later_price", "pace"), np.zeros(1)),
    )
    due = due_between(catalog, np.array([200, 200]), DAWN, DAWN + DAY, flights, np.array([NONE, 0]))
    assert due == pytest.approx([100, 300])


def test_a_daily_limit_is_due_on_each_date_that_it_runs():
    week = [(WEDNESDAY + timedelta(days), True) for days in range(7)]
    kinds = [{}, {"targeting": WEEKDAYS}, {"end": WEDNESDAY}, {"status": "paused"}]
    catalog = Catalog([Campaign(id=str(at), **each) for at, each in enumerate(kinds)])
    days = running_days(catalog, week)
    assert [days.due(at, 10, None) for at in range(4)] == [70, 50, 10, 0]
    assert days.due(0, 10, 25) == 25


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Kathmandu", "America/Los_Angeles"])
def test_running_time_follows_the_local_clock_through_its_change(zone):
    hours, weekdays = (0, 9, 10, 23), (0, 5, 6)
    targeting = {"hours": hours, "weekdays": weekdays}
    own = Campaign(id="a", timezone=zone, targeting=targeting, advertiser="x")
    start, end = DAWN + 5 * BUCKET, DAWN + 32 * DAY + 8 * HOUR
    moments = [local_time(at, zone) for at in range(start // BUCKET, end // BUCKET)]
    counted = BUCKET * sum(at.hour in hours and at.weekday() in weekdays for at in moments)
    assert running_time(Catalog([own]), start, end)[0] == counted


def test_a_house_ad_ranks_below_the_rest_or_pays_nothing_and_owes_no_penalty():
    penalty = {"daily_impressions": 1, "penalty_cpm_micros": 10**6}
    kinds = [{"priority": -1}, {"priority": -1, **penalty}, {}, {"cpm_micros": 0, "priority": 1}]

    def house_ads(kinds):
        return is_house_ad(Catalog([Campaign(id=str(at), **k) for at, k in enumerate(kinds)]))

    assert house_ads(kinds).tolist() == [True, False, False, False]
    assert house_ads([{"cpm_micros": 0}, {"cpm_micros": 1}]).tolist() == [True, False]
    assert house_ads([{"priority": -1}]).tolist() == [False]
