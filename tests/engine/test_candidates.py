from datetime import date

import pytest

from adalloc.model.campaign import Campaign
from adalloc.replay import replay
from tests.support.events import HOUR, event, log_of, outcomes, replayed


def test_bids_take_the_place_of_targeting_and_of_the_campaigns_own_price():
    campaign = Campaign(id="a", cpm_micros=2_500_000, targeting={"include": {"country": ("DE",)}})
    events = [
        event(1, attrs={"country": "DE"}),
        event(2, attrs={"country": "FR"}, bids={"a": 0.004}),
        event(3, attrs={"country": "FR"}),
        event(4, attrs={"country": "DE"}, bids={}),
    ]
    decisions, _ = replayed([campaign], events)
    assert outcomes(decisions) == ["a", "a", "no_candidates", "no_candidates"]
    assert [each["price_micros"] for each in decisions] == [2500, 4000, 0, 0]


def test_a_bid_goes_to_the_nearest_micro_and_a_half_up():
    events = [event(at, bids={"a": float(f"0.{at:06d}5")}) for at in range(2000)]
    events += [event("under", bids={"a": 0.00100049}), event("most", bids={"a": 999_999.999999})]
    prices = [each["price_micros"] for each in replayed([Campaign(id="a")], events)[0]]
    assert prices == [*range(1, 2001), 1000, 999_999_999_999]


def test_a_bid_for_an_unknown_campaign_is_counted_and_the_others_still_compete():
    events = [event(1, bids={"gone": 9, "a": 1}), event(2, bids={"gone": 9}), event(3)]
    result = replay([Campaign(id="a")], log_of(events), allocators=["greedy"], optimum=False)
    assert (result.unknown_bids, result.runs[0].revenue_micros) == (2, 1_000_000)


def test_a_price_may_equal_the_floor_but_never_undercut_it():
    events = [event(at, bids={"a": at / 1e6}, floor=at / 1e6) for at in range(2000)]
    events.append(event("finer", bids={"a": 0.0021}, floor=0.0021001))
    assert outcomes(replayed([Campaign(id="a")], events)[0]) == ["a"] * 2000 + ["below_floor"]


def test_hours_and_weekdays_are_on_the_campaigns_clock_and_hold_for_bids_too():
    # 09:00 to 11:00 on Thursday in Kolkata is 03:30 to 05:30 UTC, and the log starts on Wednesday.
    wanted = {"hours": (9, 10), "weekdays": (3,)}
    campaign = Campaign(id="a", timezone="Asia/Kolkata", targeting=wanted)
    events = [event(at / 4, at * HOUR // 4, bids={"a": 1}) for at in range(4 * 72)]
    decisions, run = replayed([campaign], events)
    served = [float(each["id"]) - 24 for each in decisions if each["campaign"]]
    assert served == [3.5, 3.75, 4, 4.25, 4.5, 4.75, 5, 5.25]
    assert run.unserved == {"off_schedule": 280}


def test_a_flight_includes_its_start_time_and_not_its_end_time():
    campaign = Campaign(id="a", start="2026-03-04T01:00:00", end="2026-03-04T02:00:00")
    events = [event(at, at, bids={"a": 1}) for at in (3599.999, 3600, 7199.999, 7200)]
    assert outcomes(replayed([campaign], events)[0]) == ["out_of_flight", "a", "a", "out_of_flight"]


STOPPED = {
    "paused": {"status": "paused"},
    "out_of_flight": {"end": date(2026, 3, 3)},
    "off_schedule": {"targeting": {"hours": (5,)}},
    "below_floor": {"cpm_micros": 1000},
    "frequency_cap": {"frequency_cap": 0},
    "limit_reached": {"daily_budget_micros": 0},
}


@pytest.mark.parametrize("count", range(1, len(STOPPED) + 1))
def test_an_unserved_event_reports_the_candidate_that_got_furthest(count):
    reasons = list(STOPPED)[:count]
    campaigns = [Campaign(id=f"_{why}", **{"cpm_micros": 10**6} | STOPPED[why]) for why in reasons]
    for listed in (campaigns, campaigns[::-1]):
        assert outcomes(replayed(listed, [event(1, floor=0.001, user="u")])[0]) == reasons[-1:]
