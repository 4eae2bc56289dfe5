"""Campaigns most of whose holds expire, and campaigns whose notices stop."""

import random

import pytest

from adalloc.model.campaign import Campaign
from benchmarks.bidder import day_of
from tests.support.events import HOUR, event, outcomes, replayed

AD = Campaign(id="a", cpm_micros=4_000_000)
CLICKS = Campaign(id="a", cpc_micros=100_000)
RIVAL = Campaign(id="rival", cpm_micros=4_000_000)


def bid(at, second, **outcome):
    return event(at, second, outcome=outcome, terms={"request": str(at), "hold": True})


def bids(count, seconds, win_rate, seed=0):
    chance = random.Random(seed)
    return [bid(at, at * seconds // count, shown=chance.random() < win_rate) for at in range(count)]


@pytest.mark.parametrize(("win_rate", "requests"), [(0.01, 60_000), (0.05, 20_000), (0.5, 4000)])
def test_a_bidder_meets_its_goals_and_spends_its_budgets(win_rate, requests):
    day = day_of(win_rate, requests)
    clicks = day.reached.pop("clicks")  # its budget buys fewer than twenty
    assert all(0.97 <= share <= 1 for share in day.reached.values()), day
    assert 0.8 <= clicks <= 1 and day.unbilled < 0.02, day
    assert "no_notices" not in day.unserved


@pytest.mark.parametrize(("win_rate", "count"), [(0.001, 40_000), (0.05, 4000), (0.5, 4000)])
def test_holds_that_expire_together_are_no_silence(win_rate, count):
    assert set(outcomes(replayed([AD], bids(count, 20 * 60, win_rate))[0])) == {"a"}


def test_a_campaign_whose_notices_stop_is_slowed_and_recovers():
    events = [bid(at, at, shown=at % 5 == 0 and not 1800 <= at < 5400) for at in range(7200)]
    decided = outcomes(replayed([AD], events)[0])
    assert set(decided[:1800]) == set(decided[6000:]) == {"a"}
    assert set(decided[2400:5400]) == {"a", "no_notices"}
    assert decided[2400:5400].count("a") < 100


def test_a_campaign_that_never_had_a_notice_is_slowed_in_the_end():
    decided = outcomes(replayed([AD], bids(30_000, HOUR, win_rate=0))[0])
    assert set(decided[:14_000]) == {"a"}
    assert decided[20_000:].count("a") < 500


@pytest.mark.parametrize("reports_impressions", [True, False])
def test_a_campaign_recovers_within_minutes_from_twelve_hours_without_clicks(reports_impressions):
    def outcome(at):
        is_clicked = at % 10 == 0 and not 720 <= at < 5040
        return {"shown": reports_impressions or is_clicked, "clicked": ["a"] * is_clicked}

    # An event each ten seconds, and a rival that wins if the click rate is taken for under 4%.
    events = [event(at, at * 10, outcome=outcome(at)) for at in range(5400)]
    wins = [each == "a" for each in outcomes(replayed([CLICKS, RIVAL], events)[0])]
    assert sum(wins[1440:5040]) < 0.5 * 3600
    assert sum(wins[5160:]) > 0.85 * 240


def test_a_campaign_that_bad_luck_has_priced_out_is_tried_again():
    events = [bid(at, at * 15, shown=at % 20 == 0 and at > 60) for at in range(1000)]
    rival = Campaign(id="rival", cpm_micros=3_000_000)
    decided = outcomes(replayed([AD, rival], events)[0])
    assert "rival" in decided
    assert decided[-200:].count("a") > 150
