import pytest

from adalloc.model.campaign import Campaign
from tests.support.events import event, outcomes, replayed


def test_a_cap_counts_wins_for_each_user_and_campaign():
    campaigns = [Campaign(id="a", frequency_cap=2), Campaign(id="b", frequency_cap=1)]
    events = [event(at, at, bids={"a": 2, "b": 1}, user=user) for at, user in enumerate("uuvuu")]
    assert outcomes(replayed(campaigns, events)[0]) == ["a", "a", "a", "b", "frequency_cap"]


@pytest.mark.parametrize(
    ("period", "zone", "first", "last", "after"),
    [
        ("hour", "Asia/Kolkata", "03-04T03:30:00", "03-04T04:29:59", "03-04T04:30:00"),
        ("hour", "Europe/Berlin", "10-25T00:00:00", "10-25T00:59:59", "10-25T01:00:00"),  # 02 twice
        ("day", "Europe/Berlin", "10-24T22:00:00", "10-25T22:59:59", "10-25T23:00:00"),
        ("week", "Europe/Berlin", "03-01T23:00:00", "03-08T22:59:59", "03-08T23:00:00"),
    ],
)
def test_a_period_is_an_hour_day_or_week_of_the_campaigns_clock(period, zone, first, last, after):
    campaign = Campaign(id="a", frequency_cap=1, frequency_period=period, timezone=zone)
    times = [first] * 10 + [last] * 10 + [after] * 10
    events = [event(at, ts=f"2026-{ts}Z", bids={"a": 1}, user="u") for at, ts in enumerate(times)]
    decisions, run = replayed([campaign], events, chunk=1)
    assert [each["id"] for each in decisions if each["campaign"]] == ["0", "20"]
    assert run.unserved == {"frequency_cap": 28}


@pytest.mark.parametrize(("cap", "outcome"), [(1, "a"), (0, "frequency_cap")])
def test_an_event_without_a_user_is_stopped_only_by_a_cap_of_zero(cap, outcome):
    events = [event(at, bids={"a": 1}) for at in range(3)]
    assert outcomes(replayed([Campaign(id="a", frequency_cap=cap)], events)[0]) == [outcome] * 3
