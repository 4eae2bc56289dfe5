"""Campaigns as ad managers export them, and the columns and rows that must not slip through."""

from datetime import UTC, datetime

import pytest

from adalloc.model.campaign import Campaign

EXPORT = """Report name,Line items
Time zone,America/New_York

Order,Line item,Line item ID,Type,Priority,Status,Rate ($),Cost type,Goal quantity,\
Deliver impressions,Start time,End time,Frequency cap,Total impressions,Clicks,CTR,Budget spent
Acme,Boots,11,Standard,8,Delivering,$2.50,CPM,"40,000",Evenly,3/2/26 12:00 AM EST,Unlimited,\
3 per day,900,4,0.4%,$2
Acme,Home,12,Sponsorship,4,Ready,$9.00,CPM,50,--,Immediately,3/20/26 11:00 PM PDT,N/A,0,0,0%,$0
Acme,Rest,13,Price priority,12,Paused (inventory released),$1.00,CPM,Unlimited,\
As fast as possible,--,--,--,5,0,0%,$0
,Total,--,,,,,,"40,000",,,,,905,4,0.4%,$2
Generated on 4 March
"""


def test_a_line_item_export_loads(load, caplog):
    boots, home, rest = load(EXPORT)
    assert boots == Campaign(
        id="11",
        name="Boots",
        priority=9,
        cpm_micros=2_500_000,
        total_impressions=40_000,
        start=datetime(2026, 3, 2, 5, tzinfo=UTC),
        timezone="America/New_York",
        frequency_cap=3,
    )
    assert (home.priority, home.share_of_voice, home.total_impressions) == (13, 0.5, None)
    assert (home.start, home.end) == (None, datetime(2026, 3, 21, 6, tzinfo=UTC))
    assert (rest.status, rest.pacing, rest.total_impressions) == ("paused", "asap", None)
    assert "leaving out row 8, which holds totals" in caplog.text


@pytest.mark.parametrize(
    ("headers", "cells", "fields"),
    [
        ("Goal,Goal type", "5,DAILY", {"daily_impressions": 5}),
        ("Goal,Goal type", "-1,NONE", {}),
        ("Goal", "5 impressions", {"total_impressions": 5}),
        ("Rate", "$2.00 CPM", {"cpm_micros": 2_000_000}),
        (
            "Rate,Cost type,Goal,Unit type",
            "$0.50,CPC,200,Clicks",
            {"cpc_micros": 500_000, "total_clicks": 200},
        ),
        ("Goal,Rate", "9 impressions,2 CPC", {"cpc_micros": 2_000_000, "total_impressions": 9}),
        ("Rate,Cost type,Total clicks,CTR", "2,CPM,3,1%", {"cpm_micros": 2_000_000}),
        ("Rate,Cost type,Total clicks", "2,CPC,3", {"cpc_micros": 2_000_000, "total_clicks": 3}),
        ("Cost centre,PO number,Delivery", "4711,55,By post", {}),
        ("Budget,Budget type", "5,Daily", {"daily_budget_micros": 5_000_000}),
        (
            "DimensionAttribute.LINE_ITEM_COST_PER_UNIT,DimensionAttribute.LINE_ITEM_COST_TYPE",
            "2000000,CPM",
            {"cpm_micros": 2_000_000},
        ),
        ("Campaign status", "Paused", {"status": "paused"}),
        ("Status,Order status", "Ready,Paused", {"status": "paused"}),
        ("Status,Order status", "Completed,Approved", {"status": "paused"}),
        ("is_active", "f", {"status": "paused"}),
        ("Paused", "no", {}),
        ("Line item ID,priority", "7,40", {"priority": 40}),
        ("daily_budget,total_budget,end,cpm", "N/A,--,No end date,NULL", {}),
        ("Rate card,Daily click limit", "--,", {}),
        ("timezone", "PST", {"timezone": "America/Los_Angeles"}),
        (
            "timezone,end",
            "Asia/Shanghai,2026-03-04 08:00 CST",
            {"timezone": "Asia/Shanghai", "end": datetime(2026, 3, 4, tzinfo=UTC)},
        ),
    ],
)
def test_a_column_gives_its_field(load, headers, cells, fields):
    assert load(f"id,{headers}\na,{cells}\n") == [Campaign(id="a", **fields)]


@pytest.mark.parametrize(
    ("headers", "cells", "cause"),
    [
        ("Rate,Cost type", "2,CPA", "(Rate): it is sold as CPA"),
        ("cpm,Cost type", "2,CPC", "it is sold as 'CPC', but its price is a cpm"),
        ("Goal,Rate,Cost type", "5,2,CPC", "may count clicks or impressions"),
        ("cpm,Cost type", "2,CPD", "(Cost type): it is sold as 'CPD', but its price is a cpm"),
        ("Rate", "2", "a rate needs a cost type"),
        ("Rate,Cost type", "two,CPM", "column B (Rate): 'two' is not a number"),
        ("cpm,Rate", "1,2 CPM", "cpm is already given by column B"),
        ("Goal,Unit type", "5,Viewable", "the goal is in 'viewable'"),
        ("Goal,Goal type", "5,Monthly", "'Monthly' is neither Daily nor Lifetime"),
        ("Order status", "Maybe", "'maybe' should be 'active' or 'paused'"),
        ("Currency", "USD\nb,EUR", "row 3, column B (Currency): there are amounts in USD and EUR"),
        ("end", "2026-03-04 08:00 CST", "CST may mean America/Chicago or Asia/Shanghai"),
        ("daily_budget", "-", "'-' is not a number"),
        ("cpm", "Unlimited", "'Unlimited' is not a number"),
        ("Daily cap", "5", "did you mean daily_budget or daily_impressions?"),
        ("Lifetime spend limit", "5", "did you mean total_budget?"),
        ("Booked impressions (net)", "5", "did you mean daily_impressions or total_impressions?"),
        ("Campaign bid", "5", "did you mean cpm?"),
        ("Max CPC", "5", "did you mean cpc?"),
        ("Max CPA", "5", "adalloc prices only impressions, clicks and days"),
        ("Click goal", "5", "did you mean daily_clicks or total_clicks?"),
        ("Daily click budget", "5", "did you mean daily_budget?"),
        ("Target impressions", "5", "did you mean daily_impressions or total_impressions?"),
        ("Revenue target", "5", "did you mean daily_budget or total_budget?"),
        ("Net cost", "500", "did you mean daily_budget or total_budget?"),
        ("Cost per mille", "2", "did you mean cpm?"),
        ("Units", "5000", "it may hold a price or a limit"),
        ("Tageslimit", "5", "it may hold a price or a limit"),
        ("On/Off", "Off", "did you mean status?"),
        ("Is deleted", "true", "did you mean status?"),
        ("Delivery", "Not delivering", "did you mean status?"),
        ("Status description", "Paused", "did you mean status?"),
        ("Ad server status", "x", "did you mean status?"),
        ("Hourly budget", "5", "a limit is for a day or the whole flight"),
        ("Cap per user", "5", "did you mean frequency_cap?"),
        ("Ad group state", "x", "did you mean status?"),
        ("Valid until", "2026-03-04", "did you mean end?"),
        ("Zustand", "Paused", "did you mean status?"),
        ("Investment", "$500", "it may hold a price or a limit"),
    ],
)
def test_what_may_be_a_limit_a_price_or_a_pause_is_never_ignored(refusal, headers, cells, cause):
    assert cause in refusal(f"id,{headers}\na,{cells}\n")


@pytest.mark.parametrize(
    "row",
    [
        *("Total: all campaigns,2,7", "GRAND TOTAL,,", "Total (2 campaigns),2,", "Итого,2,7"),
        *("All campaigns,2,7", "Acme total,2,30", "Subtotal for Acme,2,20", "Everything,,30"),
        *("Total for March,2,45", "2 campaigns,2,", "Results from 2 campaigns,2,7"),
        *("Combined,2,30", "Tot.,2,30"),
    ],
)
def test_no_wording_of_a_totals_row_is_a_campaign(refusal, row):
    message = refusal(f"id,cpm,daily_budget\na,1,10\nb,2,20\n{row}\n")
    label = row.partition(",")[0]
    assert message.startswith(f"c.csv, row 4, column A (id): {label!r} looks like a row of totals")


@pytest.mark.parametrize("row", ["Total Wine,2,25,", "c,3,30,", "summer,2,30,", "Total,,30,even"])
def test_a_campaign_may_look_a_little_like_a_total(load, row):
    assert len(load(f"id,cpm,daily_budget,pacing\na,1,10,\nb,2,20,\n{row}\n")) == 3
