"""A flight's range and its chance of finishing, against the traffic that might come."""

from statistics import NormalDist

import numpy as np
import pytest

from adalloc.model.catalog import Catalog
from adalloc.trainer.flights.forecast import forecast_flights
from adalloc.trainer.flights.planning import solve_flights
from adalloc.trainer.flights.prospects import range_of
from tests.support.desk import forecast_at, traffic
from tests.trainer.flights.test_planning import CONTRACT, FILLER, goal

STEADY, ROUGH = [1] * 7, [1, 0.7, 1, 1, 1, 1]


@pytest.mark.parametrize("left_to_it", [1000, 200])
@pytest.mark.parametrize("deviations", [-1.4, -0.9, -0.3, 0.5, 1.6])
def test_the_chance_is_that_of_enough_traffic(left_to_it, deviations):
    """Of 1,000 events, give or take 30, a higher tier may take the first 800."""
    needed = np.array([left_to_it + 30.0 * deviations])

    def to_come(moved):
        return np.minimum(left_to_it + 30 * moved, needed)

    found = range_of(to_come, np.array([0.03]), expected=to_come(0), needed=needed, goal=needed)
    assert found.chance[0] == pytest.approx(NormalDist().cdf(-deviations), abs=0.03)


def prospects(booked, levels):
    catalog = Catalog([goal("a", int(booked * 3 * 2400), 2, **CONTRACT), FILLER])
    seen = traffic([[5000, 1000]], lambda hour: 100 * levels[int(hour // 24)], -24 * len(levels), 0)
    forecast = forecast_flights(catalog, forecast_at(0, catalog, seen), np.ones(2))
    plan = solve_flights(forecast, np.zeros_like(catalog.limit), None, for_status=True)
    return plan.low[0], plan.high[0], plan.chance[0]


def test_a_flight_with_room_is_sure_to_finish_and_an_overbooked_one_is_not():
    assert prospects(0.7, STEADY) == (1, 1, 0.99)
    low, high, chance = prospects(1.25, STEADY)
    assert (0.74 < low < 0.8 < high < 0.86, chance) == (True, 0)


def test_a_rough_past_widens_the_range_and_lowers_the_chance():
    steady, rough = prospects(0.88, STEADY), prospects(0.88, ROUGH)
    assert (steady[0], steady[2]) == (1, 0.99)
    assert rough[0] < 0.97 and 0.5 < rough[2] < 0.9
