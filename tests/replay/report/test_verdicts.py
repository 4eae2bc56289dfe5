"""Why a campaign was off pace in a replay, on days small enough to count."""

import numpy as np
import pytest

from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.monitor.attributes import AttributeSurvey
from adalloc.replay import replay
from adalloc.replay.report.recorder import MONEY, Recorder
from adalloc.replay.report.scenario import Scenario
from adalloc.replay.report.troubles import Troubles
from adalloc.replay.report.verdicts import worst_first
from tests.support.events import DAY, HOUR, bidding, log_of

UNIT = 1_000_000


def scenario(events, **fields):
    campaigns = [Campaign(id="a", **fields), Campaign(id="rival")]
    recorder = Recorder(Catalog(campaigns), 1)
    result = replay(campaigns, log_of(events), (), ["greedy"], optimum=False, watchers=[recorder])
    return Scenario(
        "base", "campaigns.csv", result, recorder, AttributeSurvey(campaigns), Troubles("", [])
    )


def day(bids=None, **fields):
    """Two events an hour."""
    return [each | fields for each in bidding(48, bids or {"a": 1}, every=HOUR // 2)]


@pytest.mark.parametrize(
    ("events", "fields", "pace", "why"),
    [
        (day(), {}, "on_pace", ""),
        (day({"rival": 1}), {}, "behind", "no event in the log matched it"),
        (day({"a": 1, "rival": 2}), {}, "behind", "other campaigns won 100% of its traffic: rival"),
        (day({"a": 0.25}), {}, "behind", "too little traffic: all of it would deliver 25%"),
        (day(floor=2), {}, "behind", "100% of its bids were under the floor"),
        (day(user="u"), {"frequency_cap": 12}, "behind", "frequency cap shut it out of 75%"),
        (day({"a": 4}), {}, "spent_early", "it ran out with 75% of its traffic to come"),
        (day({"a": 4}), {"pacing": "asap"}, "on_pace", ""),
        (
            day({"a": 2, "rival": 3})[:24] + day({"a": 2})[24:],
            {},
            "uneven",
            "its delivery strayed 50% from its traffic",
        ),
        (
            day(),
            {"advertiser": "x", "advertiser_daily_budget_micros": 24 * UNIT},
            "behind",
            "its advertiser's budget is too small for its campaigns",
        ),
        (
            day({"a": 2}),
            {"daily_impressions": 40, "penalty_cpm_micros": UNIT},
            "behind",
            "its daily budget is too small for its goal",
        ),
        (day(), {"status": "paused"}, "not_running", "it is paused"),
        (day(), {"start": "2026-03-05"}, "not_running", "nothing was due"),
    ],
)
def test_a_verdict_names_the_cause(events, fields, pace, why):
    verdict = scenario(events, daily_budget_micros=48 * UNIT, **fields).verdicts[0][0]
    assert verdict.pace == pace
    assert why in verdict.why and bool(why) == bool(verdict.why)


def test_a_total_is_behind_only_if_its_flight_has_an_end():
    paces = [
        scenario(day(), total_budget_micros=1000 * UNIT, end=end).verdicts[0][0].pace
        for end in (None, "2026-03-05")
    ]
    assert paces == ["on_pace", "behind"]


def test_a_total_with_no_end_is_behind_if_a_crowded_day_shut_it_out():
    events = bidding(1, {"a": 1}) + bidding(1199, {"a": 1, "rival": 2}, 1, 1, 70)
    verdict = scenario(events, total_impressions=1042).verdicts[0][0]
    assert (verdict.done, verdict.due, verdict.pace) == (1, 1042, "behind")


def test_a_contract_is_behind_only_if_it_misses_more_than_a_trifle():
    events = bidding(995, {"a": 1}, every=86)
    paces = [
        scenario(events, daily_impressions=goal, penalty_cpm_micros=UNIT).verdicts[0][0].pace
        for goal in (1000, 1010)
    ]
    assert paces == ["on_pace", "behind"]


def test_a_large_shortfall_ranks_before_bad_timing_and_that_before_a_small_shortfall():
    verdict = scenario(day()).verdicts[0][0]
    worst = [("behind", 0.15), ("spent_early", 0.9), ("behind", 0.01), ("on_pace", 0)]
    verdicts = [verdict._replace(pace=pace, off_by=off_by) for pace, off_by in worst]
    assert worst_first(verdicts[::-1]) == verdicts


def test_the_plan_gives_each_day_its_share_and_follows_the_traffic_within_it():
    quiet = bidding(24, {"a": 1}, every=HOUR)
    busy = bidding(240, {"a": 1}, first=24, second=DAY + 12 * HOUR, every=180)
    recorder = scenario(quiet + busy, daily_budget_micros=UNIT).recorder
    edges, shares = recorder.offered.edges, recorder.even_shares(MONEY)[:, 0]
    hours = (edges - edges[0]) / (1000 * HOUR)
    assert np.interp([12, 24, 36, 42, 48], hours, shares) == pytest.approx(
        [0.25, 0.5, 0.5, 0.75, 1]
    )
