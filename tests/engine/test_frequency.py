import pytest

from adalloc.model.campaign import Campaign
from tests.support.events import HOUR, event, outcomes, replayed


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
        ("month", "Asia/Tokyo", "03-30T15:00:00", "03-31T14:59:59", "03-31T15:00:00"),
    ],
)
def test_a_period_is_on_the_campaigns_clock(period, zone, first, last, after):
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


def won(campaigns, hours, chunk):
    bids = {each.id: 9 - at for at, each in enumerate(campaigns)}
    events = [event(at, round(h * HOUR), bids=bids, user="u") for at, h in enumerate(hours)]
    return "".join(d["campaign"] or "-" for d in replayed(campaigns, events, chunk=chunk)[0])


@pytest.mark.parametrize("chunk", [1, 100])
def test_every_cap_of_a_campaign_must_have_room(chunk):
    campaign = Campaign(id="a", frequency_cap="1 per hour; 2 per day; 3 per week")
    assert won([campaign], [0, 0.5, 1, 2, 24, 25, 48, 72, 96, 120], chunk) == "a-a-a----a"


@pytest.mark.parametrize("chunk", [1, 100])
@pytest.mark.parametrize(("first", "again"), [(20, 26.5), (20.49, 26.5), (23.9, 30)])
def test_a_rolling_cap_lasts_its_window_and_at_most_a_twelfth_more(chunk, first, again):
    campaign = Campaign(id="a", frequency_cap="1 per 6 hours")
    assert won([campaign], [first, first + 5.99, again - 0.01, again], chunk) == "a--a"


def test_an_advertisers_cap_is_shared_and_follows_the_advertisers_clock():
    acme = {"advertiser": "acme", "advertiser_timezone": "Asia/Tokyo"}
    campaigns = [
        Campaign(id="a", frequency_cap=1, advertiser_frequency_cap=2, **acme),
        Campaign(id="b", **acme),
        Campaign(id="c"),
    ]
    assert won(campaigns, [1, 2, 3, 14.9, 15, 16, 17], chunk=100) == "abccbbc"
