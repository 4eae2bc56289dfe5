"""`adalloc status`, on a real Redis."""

import pytest

from adalloc.ledger.redis.ledger import halt
from adalloc.model.campaign import Campaign

UNIT = 1_000_000


@pytest.fixture
def noon(site, set_day):
    shared = {"advertiser": "acme", "advertiser_daily_budget_micros": 100 * UNIT}
    site.load(
        Campaign(id="paused", status="paused", daily_budget_micros=10 * UNIT),
        Campaign(id="house"),
        Campaign(id="steady", daily_budget_micros=10 * UNIT, **shared),
        Campaign(id="contract", daily_impressions=1000, **shared),
        Campaign(id="[red]\x1b[31m\n", daily_budget_micros=10 * UNIT),
    )
    delivered = {"paused": (9 * UNIT, 9), "steady": (5 * UNIT, 500), "contract": (UNIT, 200)}
    set_day(12, delivered, events=900)
    return site


def test_json_has_each_campaigns_day_in_the_order_of_the_file(noon):
    status = noon.status()
    assert (status["time"], status["events_ever"]) == ("2026-03-04T12:00:00.000Z", 900)
    fields = "id", "state", "unit", "spend_micros", "delivered", "pacing_ratio", "projected"
    assert [tuple(map(each.get, fields)) for each in status["campaigns"][:4]] == [
        ("paused", "paused", "money", 9 * UNIT, 0.9, None, 0.9),
        ("house", "serving", "money", 0, None, None, None),
        ("steady", "serving", "money", 5 * UNIT, 0.5, 1, 1),
        ("contract", "serving", "impressions", UNIT, 0.2, 0.4, 0.4),
    ]
    assert status["campaigns"][3]["shortfall_impressions"] == 600
    assert [(each["id"], each["spend_micros"]) for each in status["advertisers"]] == [
        ("acme", 6 * UNIT)
    ]


def test_with_no_plan_there_is_no_ratio_and_the_remedy_is_given(noon):
    status = noon.status()
    assert (status["ratio"], status["plan_age_seconds"], status["fallback_weight"]) == (
        None,
        None,
        1,
    )
    assert "There is no plan: run `adalloc train`." in noon.run("status").out


def test_the_table_has_the_worst_first_and_names_stay_text(noon):
    said = noon.run("status").out
    assert "Off pace: 2 of 5 campaigns." in said
    rows = said.splitlines()[-5:]
    names = [row.split()[0] for row in rows]
    assert names == [r"[red]\x1b[31m\n", "contract", "steady", "house", "paused"]
    assert "behind: too little traffic" in rows[1]
    assert rows[2].split()[1:] == ["serving", "5.00", "10.00", "500", "-", "1.00", "100%"]


def test_of_those_that_have_won_nothing_the_largest_budget_is_first(site, set_day):
    site.load(*(Campaign(id=f"ad-{size}", daily_budget_micros=size * UNIT) for size in (1, 3, 2)))
    set_day(12, {})
    rows = site.run("status").out.splitlines()[-3:]
    assert [row.split()[0] for row in rows] == ["ad-3", "ad-2", "ad-1"]


def test_no_campaign_is_blamed_before_a_worker_has_served(site):
    site.load(Campaign(id="a", name="Autumn\x1b", daily_impressions=1000))
    [campaign] = site.status()["campaigns"]
    assert (campaign["pace"], campaign["shortfall_impressions"]) == ("on_pace", 0)
    said = site.run("status").out
    assert "Off pace" not in said and r"a (Autumn\x1b)" in said


def test_today_is_each_campaigns_own_date(site, set_day):
    site.load(Campaign(id="tokyo", timezone="Asia/Tokyo"), Campaign(id="london"))
    set_day(20, {})
    assert [each["day"] for each in site.status()["campaigns"]] == ["2026-03-05", "2026-03-04"]


def test_a_long_table_is_cut_unless_all_is_asked_for(site):
    site.load(*(Campaign(id=f"ad-{at}") for at in range(45)))
    short = site.run("status").out
    assert (short.count("ad-"), site.run("status", "--all").out.count("ad-")) == (40, 45)
    assert "No event has been decided yet." in short and "and 5 more: add --all" in short


def test_an_empty_deployment_and_a_halt_are_told_on_standard_error(site):
    done = site.run("status", "--json")
    assert done.json["campaigns"] == [] and "campaigns load" in done.err
    site.load(Campaign(id="a"))
    halt(site.store, "the ledger is behind")
    done = site.run("status", "--json")
    assert done.json["halted"] == "the ledger is behind" and "serving is halted" in done.err
