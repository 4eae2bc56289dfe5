"""A ten-day flight at noon on its fifth day: where it will end, and its chart."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.flight_plan import FlightPlan
from adalloc.model.ledger import TOTAL, Ledger, day_table
from adalloc.model.periods import DAY, HOUR
from adalloc.monitor.accounts import campaign_statuses
from adalloc.monitor.chart import chart_of
from adalloc.monitor.flights import flights_at
from adalloc.monitor.status import worst_first
from tests.monitor.test_pace import plan_of
from tests.support.events import MIDNIGHT

DAWN = 1000 * MIDNIGHT
START, NOW, END = DAWN - 4 * DAY, DAWN + 12 * HOUR, DAWN + 6 * DAY
FLIGHT = {"start": date(2026, 2, 28), "end": date(2026, 3, 9), "total_impressions": 10_000}
PENALTY = {"penalty_cpm_micros": 1_000_000}


def catalog_of(**fields):
    return Catalog([Campaign(id="a", **FLIGHT | fields)])


def planning(projected, wins=4500):
    flights = FlightPlan(
        edges=np.array([NOW, DAWN + DAY, END]),
        is_flight=np.array([True]),
        planned=np.array([[wins, wins + 100, projected]], float),
        projected=np.array([projected], float),
        finishes=np.array([projected >= FLIGHT["total_impressions"]]),
        **dict.fromkeys(("price", "later_price", "pace"), np.zeros(1)),
    )
    return replace(plan_of(0.5, 0, 0), resources=catalog_of().resource_names, flights=flights)


def flight(wins, plan=None, now=NOW, since=START, **fields):
    """The shares delivered, projected and short."""
    used = np.array([[0, 0, 1000 * wins, wins]])
    found = flights_at(catalog_of(**fields), used, plan, now, since)
    return pytest.approx([each[0] for each in found[2:5]], nan_ok=True)


def test_the_plan_warns_days_ahead_of_a_flight_that_is_on_pace_so_far():
    assert flight(4500, planning(6700)) == [0.45, 0.67, 0.33]
    assert flight(1000, planning(10_000, 1000)) == [0.1, 1, 0]


def test_a_contract_is_held_closer_to_its_goal_than_a_flight_with_no_penalty():
    assert flight(4500, planning(9900)) == [0.45, 0.99, 0]
    assert flight(4500, planning(9900), **PENALTY) == [0.45, 0.99, 0.01]
    assert flight(4500, planning(9960), **PENALTY) == [0.45, 0.996, 0]


def test_without_a_current_plan_it_goes_by_its_rate_once_that_is_clear():
    outdated = replace(planning(10_000), campaigns_version=7)
    for plan in (None, outdated):
        assert flight(2250, plan) == [0.225, 0.5, 0.5]
    for unclear in ({"since": DAWN}, {"since": None}, {"start": None}):
        assert flight(100, **unclear) == [0.01, np.nan, 0]


def test_no_warning_is_given_where_nothing_is_owed_or_nothing_can_be_done():
    assert flight(2250, status="paused") == [0.225, 0.5, 0]
    assert flight(2250, now=END) == [0.225, 0.225, 0]
    assert flight(2250, end=None) == [np.nan, np.nan, 0]


def test_a_spent_budget_completes_a_flight_unless_a_penalty_is_owed():
    assert flight(2250, total_budget_micros=2_250_000) == [1, 1, 0]
    assert flight(2250, total_budget_micros=2_250_000, **PENALTY) == [0.225, 0.225, 0.775]


def test_a_flight_that_will_end_short_ranks_before_one_that_has_had_a_slow_day():
    catalog = Catalog([Campaign(id=name, **FLIGHT) for name in ("slow today", "short")])
    used = np.array([[0, 0, 4500, 4500, 0, 0], [600, 600, 3600, 3600, 0, 0]])
    ranked = worst_first(campaign_statuses(catalog, used, None, NOW, START))
    assert [(each.id, each.pace) for each in ranked] == [
        *(("short", "on_pace"), ("slow today", "behind"))
    ]
    assert ranked[0].flight_warning == (
        "its flight is forecast to end 20.0% short; too little traffic matches it, or it is outbid"
    )


def chart(catalog, plan=None):
    """900 on the days before March, 1,000 on each of the 1st and the 3rd, and 500 today."""
    wins = {date(2026, 2, 28): 900, date(2026, 3, 1): 1000, date(2026, 3, 3): 1000}
    tables = {day_table(day): amount for day, amount in wins.items()}
    tables |= {day_table(date(2026, 3, 4)): 500, TOTAL: 3400}
    ledger = Ledger({name: np.array([[7 * n, n]]) for name, n in tables.items()})
    return chart_of(catalog, 0, ledger, plan, NOW, START)


def test_the_chart_has_the_past_from_the_ledger_and_the_future_from_the_plan():
    found = chart(catalog_of(), planning(6700, 3400))
    days = [START + at * DAY for at in range(5)]
    assert found.delivered == [*zip(days, [0, 900, 1900, 1900, 2900], strict=True), (NOW, 3400)]
    assert found.projected == [(NOW, 3400), (DAWN + DAY, 3500), (END, pytest.approx(6700))]
    assert found.even == [(START, 0), (END, 10_000)]


def test_a_daily_limit_is_charted_from_its_first_delivery_to_the_end_of_today():
    found = chart(Catalog([Campaign(id="a", daily_impressions=1000)]))
    assert (found.delivered[0], found.projected[-1]) == ((START, 0), (DAWN + DAY, 3900))
    assert found.even == [(START, 0), (DAWN + DAY, 5000)]
