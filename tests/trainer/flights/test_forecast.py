from datetime import date

import numpy as np
import pytest

from adalloc.model.campaign import Campaign, Targeting
from adalloc.model.catalog import Catalog
from adalloc.model.counters import IMPRESSIONS, MONEY
from adalloc.model.periods import DAY, HOUR, to_datetime
from adalloc.trainer.flights.forecast import forecast_flights, thinned
from tests.support.desk import at, forecast_at, traffic


def flight(name="a", days=90, **fields):
    return Campaign(
        **{"id": name, "total_impressions": 1, "end": to_datetime(at(24 * days)), **fields}
    )


def forecast(campaigns, *seen):
    catalog = Catalog(campaigns)
    return forecast_flights(catalog, forecast_at(0, catalog, *seen), np.ones(len(catalog.ids)))


def by_day(found, campaign, days):
    reached = np.append(0, found.eligible[campaign, :, IMPRESSIONS].cumsum())
    return np.diff(np.interp(at(0) + np.arange(days + 1) * DAY, found.edges, reached))


def test_periods_lengthen_with_distance_and_reach_the_last_end():
    found = forecast([flight(timezone="Asia/Kolkata")], traffic([[1000]], 100, -24, 0))
    lengths = np.diff(found.edges)
    assert (found.edges[0], found.edges[-1]) == (at(0), at(24 * 90))
    assert at(18.5) in found.edges
    assert (lengths[0], lengths.max()) == (HOUR, pytest.approx(27 * DAY, rel=0.05))
    assert len(lengths) < 35


def test_twenty_minutes_two_months_ahead_are_seen_exactly():
    brief = flight("b", start=to_datetime(at(1450.1)), end=to_datetime(at(1450.1 + 1 / 3)))
    seen = traffic([[1000, 2000]], 3000, -24, 0)
    in_that_hour = ((seen.time - at(-24)) // HOUR == 10).sum()
    eligible = forecast([flight(), brief], seen).eligible.sum(axis=1)
    assert eligible[:, IMPRESSIONS] == pytest.approx([90 * seen.size, in_that_hour / 3], rel=1e-3)
    assert eligible[1, MONEY] == pytest.approx(2000 * eligible[1, IMPRESSIONS])


def test_a_schedule_is_kept_on_the_campaigns_own_clock():
    thursday_morning = Targeting(hours=tuple(range(9)), weekdays=(3,))  # from 15:00 UTC today
    campaign = flight(days=7, timezone="Asia/Tokyo", targeting=thursday_morning)
    seen = traffic([[1000]], lambda hour: 1000 if hour % 24 >= 15 else 100, -33, -9)
    assert forecast([campaign], seen).eligible[0, :, IMPRESSIONS].sum() == pytest.approx(
        (seen.time < at(-24)).sum()
    )


@pytest.mark.parametrize("scatter", [0, 0.3], ids=["fixed prices", "own bids"])
def test_each_weekday_has_its_own_audience(scatter):
    both, only_second = [[1000, 0], [0, 1000]], [[0, 1000]]
    week = [
        traffic(only_second if day == 2 else both, 150, 24 * (day - 7), 24 * (day - 6), scatter)
        for day in range(7)
    ]
    first = by_day(forecast([flight(days=14), flight("b", 14)], *week), 0, 14)
    assert first[[2, 9]].max() < 100
    assert np.delete(first, [2, 9]) == pytest.approx([1800] * 12, rel=0.1)


def test_chance_alone_does_not_set_one_weekday_apart():
    kinds = [[1000, 0]] + [[0, 1000]] * 99
    found = forecast([flight(days=7), flight("b", 7)], traffic(kinds, 100, -7 * 24, 0))
    share = by_day(found, 0, 7) / by_day(found, 1, 7)
    assert share.std() < 0.03 * share.mean()  # 24 events a day would scatter by 20%


def test_a_share_of_voice_is_eligible_for_its_share_alone():
    sponsor = Campaign(id="s", share_of_voice=0.25, end=date(2026, 3, 5))
    seen = traffic([[1000, 1000]], 100, -24, 0)
    eligible = forecast([flight(days=4), sponsor], seen).eligible[..., IMPRESSIONS].sum(axis=1)
    assert eligible == pytest.approx([4 * seen.size, 0.5 * seen.size])


@pytest.mark.parametrize("seed", range(3))
def test_thinning_keeps_to_its_budget_and_to_the_sum_of_the_weights(seed):
    rng = np.random.default_rng(seed)
    weight, cost = rng.lognormal(0, 2, 5000), rng.integers(1, 9, 5000)
    kept, factor = thinned(weight, cost, 2000)
    assert cost[kept].sum() == pytest.approx(2000, rel=0.1)
    assert weight[kept] @ factor == pytest.approx(weight.sum(), rel=0.01)
    assert factor[kept == weight.argmax()].tolist() == [1]
