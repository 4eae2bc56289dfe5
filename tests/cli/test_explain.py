import json

import pytest

from adalloc.allocators import ALLOCATORS
from adalloc.model.campaign import Campaign
from tests.support.commands import adalloc
from tests.support.events import event

CAMPAIGNS = """\
id,cpm,priority,status,daily_budget,advertiser,advertiser_total_budget,targeting,keyword_bids,end
second,3,,,,,,,,
first,4,,,,,,,,
house,9,-1,,,,,,,
cheap,1,,,,,,,,
resting,9,,paused,,,,,,
over,9,,,,,,,,2026-03-03
evening,9,,,,,,hours=18-22,,
poor,9,,,0.008,x,0.001,,,
abroad,9,,,,,,country=FR,,
picky,9,,,,,,country!=DE,,
search,,,,,,,,hats=0.1,
priceless,,,,,,,,,
"""
EVENT = json.dumps(event("e", attrs={"country": "DE", "keyword": "boots"}, floor=0.002))


@pytest.fixture
def explain(tmp_path):
    def run(*arguments, campaigns=CAMPAIGNS, code_page="utf-8", **options):
        path = tmp_path / "campaigns.csv"
        path.write_text(campaigns, encoding=code_page)
        return adalloc("explain", "--campaigns", path, *arguments, **options)

    return run


def test_each_campaign_has_its_score_or_the_reason_that_it_is_out(explain):
    found = explain(EVENT, "--allocator", "greedy", "--json").json
    assert (found["campaign"], found["price_micros"], found["reason"]) == ("first", 4000, None)
    assert {tuple(each.values())[5:] for each in found["candidates"]} == {(None, None, None)}
    assert [tuple(each.values())[:5] for each in found["candidates"]] == [
        ("first", "won", 4000, 4000, ""),
        ("house", "outranked", 9000, 9000, ""),
        ("second", "outscored", 3000, 3000, ""),
        ("cheap", "below_floor", 1000, None, ""),
        ("resting", "paused", 9000, None, ""),
        ("over", "out_of_flight", 9000, None, ""),
        ("evening", "off_schedule", 9000, None, ""),
        ("poor", "limit_reached", 9000, None, "daily_budget, advertiser_total_budget"),
        ("abroad", "not_targeted", None, None, "country is not one that it includes"),
        ("picky", "not_targeted", None, None, "it excludes country DE"),
        ("search", "not_targeted", None, None, "it has no bid for the keyword"),
        ("priceless", "not_targeted", None, None, "it has no cpm and no keyword bids"),
    ]


@pytest.mark.parametrize("allocator", ALLOCATORS)
def test_every_allocator_names_a_limit_as_the_cause(explain, allocator):
    record = json.dumps(event("e", bids={"gone": 1, "poor": 1}))
    found = explain(record, "--allocator", allocator, "--json").json
    assert (found["campaign"], found["reason"]) == (None, "limit_reached")
    assert [each["outcome"] for each in found["candidates"]] == [
        "limit_reached",
        "unknown_campaign",
    ]


def test_the_event_may_come_from_a_file_or_standard_input(explain, tmp_path):
    path = tmp_path / "event.json"
    path.write_text(json.dumps(json.loads(EVENT), indent=2), encoding="utf-16")
    given = explain(EVENT)
    assert given.out.startswith("e goes to first for 0.004\n")
    assert explain(path) == explain("-", stdin=EVENT.encode()) == given


def test_a_code_page_can_be_named(explain):
    file = {"campaigns": "id,cpm\nобувь,2\n", "code_page": "cp1251"}
    assert explain(EVENT, **file).status == 1
    assert explain(EVENT, "--encoding", "cp1251", "--json", **file).json["campaign"] == "обувь"


def test_an_event_without_a_time_is_taken_to_come_now(explain):
    campaigns = "id,cpm,start,end\nold,9,,2019-12-31\ncurrent,1,2020-01-01,\n"
    assert explain('{"id":"e"}', "--json", campaigns=campaigns).json["campaign"] == "current"


def test_each_imp_of_a_bid_request_is_explained(explain):
    request = {"id": "r", "ts": 1772612100, "imp": [{"id": "1"}, {"id": "2", "bidfloor": 50}]}
    done = explain(json.dumps(request), "--input-format", "openrtb")
    verdicts = [line for line in done.out.splitlines() if line.startswith("r:")]
    assert verdicts == ["r:1 goes to picky for 0.009", "r:2 is not served: below_floor"]


@pytest.mark.parametrize(
    ("given", "message"),
    [('{"id":"e","bids":{"a":-1}}', "not one valid event"), ("absent.json", "No such file")],
)
def test_a_bad_event_is_an_error_with_its_cause(explain, given, message):
    done = explain(given)
    assert done.status == 1 and message in done.err


def test_it_sees_live_spend_and_frequency_counts_and_charges_nothing(site):
    site.load(
        Campaign(id="spent", total_impressions=1),
        Campaign(id="capped", frequency_cap=1),
        Campaign(id="open", daily_budget_micros=2_000_000),
    )
    site.serve(allocator="greedy")
    bids = {"spent": 3, "capped": 2, "open": 1}
    site.send([event(at, at, bids=bids, user="kim") for at in range(3)])
    site.decisions(3)
    before = site.spend()
    record = json.dumps({"id": "next", "bids": bids, "user": "kim"})  # at the stream's time
    found = site.run("explain", record, "--json", allocator="weighted-balance").json["candidates"]
    assert [(each["campaign"], each["outcome"], each["detail"]) for each in found] == [
        ("open", "won", ""),
        ("spent", "limit_reached", "total_impressions"),
        ("capped", "frequency_cap", "1 per day"),
    ]
    assert found[0]["score"] == pytest.approx(393_469.34)  # 1.00 × (1 − e^(0.5 − 1))
    assert site.spend() == before
