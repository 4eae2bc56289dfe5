"""What narrows or limits a campaign stops the load. What only describes it does not."""

import json

import pytest

from adalloc.errors import InputError
from adalloc.formats.files.campaigns import read_campaign
from adalloc.model.campaign import Campaign
from tests.formats.files.test_workbooks import saved, workbook

NARROWING = {
    "Geography": "France",
    "Ad units": "Homepage",
    "Ad unit": "12",
    "Ad unit name": "Homepage",
    "adUnitIds": "12",
    "country": "FR",
    "Countries": "FR",
    "Country name": "Narnia",
    "geo_targets": "2250",
    "Land": "DE",
    "Where": "France; Germany",
    "Codes": "FR|DE",
    "Postcodes": "75001",
    "Device category": "Connected",
    "Screens": "Desktop, Tablet",
    "Operating system": "Tizen",
    "Browser language": "fr",
    "Key-values": "sport",
    "Custom": "tier=gold",
    "Audience segments": "Runners",
    "Min age": "18",
    "Placements": "Sport",
    "Sites": "a.example",
    "Excluded URLs": "a.example/news",
    "Negative keyword": "free",
    "Blocklist": "a.example",
    "Brand safety": "Strict",
    "Minimum viewability": "70%",
    "Ad schedule": "Office",
    "Days and times": "Evenings",
    "When": "Mon-Fri",
    "Competitive exclusions": "cars",
    "exclusions": "cars",
    "Advertiser category": "IAB2",
    "Launch date": "2026-03-04",
    "Valid from": "4 March 2026",
    "Flight dates": "3/1/2026 - 3/31/2026",
    "prepaid_balance": "0.002",
    "Remaining balance": "$5",
    "Budget remaining": "5",
    "Day of week": "Sunday",
    "URL contains": "/sport",
    "Per user": "3",
    "Credit": "5",
    "Prepaid": "true",
}
DESCRIBING = {
    "Order": "Spring",
    "Order start date": "2026-03-04",
    "Trafficker": "DE",
    "Salesperson": "Jordan",
    "Assigned to": "Ana",
    "Sales region": "EMEA",
    "Billing country": "France",
    "Agency": "Acme",
    "Department": "IT",
    "External ID": "x-1",
    "Last modified": "2026-03-04",
    "Landing page": "https://a.example/?a=b",
    "Tracking template": "utm_source=x",
    "Targeting notes": "ask Ana",
    "Labels": "spring",
    "Page views delivered": "5",
    "Credit status note": "5",
    "Avg position": "1.2",
    "Days left": "5",
    "Media buyer": "Ana",
    "colour": "red",
    "Geography": "All",
    "Ad units": "Run of network",
    "Devices": "All devices",
    "Sizes": "",
    "#Geography": "France",
    "_country": "FR",
}


@pytest.mark.parametrize("header", ["Sizes", "Expected creatives"])
def test_a_size_that_cannot_be_read_is_refused(refusal, header):
    message = refusal(f"id,cpm,{header}\na,2,Leaderboard\n")
    assert f"column C ({header}): 'Leaderboard' is not one size" in message


@pytest.mark.parametrize(("header", "cell"), NARROWING.items())
def test_a_column_that_narrows_is_refused(refusal, header, cell):
    message = refusal(f'id,cpm,{header}\na,2,"{cell}"\nb,2,\n')
    assert f"column C ({header}): {header!r} is not a field" in message


@pytest.mark.parametrize(("header", "cell"), DESCRIBING.items())
def test_a_column_that_narrows_nothing_is_ignored(load, header, cell):
    assert load(f'id,{header}\na,"{cell}"\n') == [Campaign(id="a")]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("c.json", json.dumps([{"id": "a"}, {"id": "b", "country": ["FR"]}])),
        ("c.toml", '[[campaigns]]\nid = "a"\ncountry = "FR"'),
        ("c.xlsx", saved(workbook(Plan=[["id", "country"], ["a", "FR"]]))),
    ],
    ids=["json", "toml", "xlsx"],
)
def test_every_format_says_what_to_write_and_how_to_go_on_without_it(refusal, name, content):
    assert refusal(content, name).endswith(
        "'country' is not a field; it may narrow the campaign: write it under targeting as the "
        "events name it, like country=FR|DE. To have it ignored, start its name with #"
    )


@pytest.mark.parametrize(
    "table", [{"daily_budget": 5}, {"more": [{"country": "FR"}]}, {"wallet": 5}]
)
def test_a_term_inside_an_unknown_table_is_refused(table):
    with pytest.raises(InputError, match=r"field settings: .* in it would have no effect"):
        read_campaign({"id": "a", "settings": table}, "the body")


def test_a_table_of_remarks_and_an_empty_list_are_ignored():
    fields = {"id": "a", "meta": {"id": 7, "name": "x", "colour": "red"}, "countries": []}
    assert read_campaign(fields, "")[1] == ["ignoring field meta", "ignoring field countries"]


def test_what_remains_of_a_stated_total_is_only_a_figure(load):
    assert load("id,total_budget,Budget remaining\na,9,5\n")[0].total_budget_micros == 9_000_000


def test_an_ad_managers_labels_keep_rivals_apart(refusal):
    assert "did you mean exclusion?" in refusal("Line item ID,Rate,Labels\n1,2 CPM,cars\n")


def test_a_sheet_of_targeting_beside_the_campaigns_is_refused(load, refusal):
    book = workbook(Campaigns=[["id"], ["a"]], Where=[["id", "Country"], ["a", "FR"]])
    assert "sheet 'Where' is not read, but its column 'Country'" in refusal(saved(book), "c.xlsx")
    book["Where"].title = "#Where"
    assert load(saved(book), "c.xlsx") == [Campaign(id="a")]


def test_a_contract_with_no_price_is_named(load, caplog):
    load("id,cpm,total_impressions,sov\nshoes,n/a,5,\nhome,,,100%\nfree,0,5,\nhouse,,,\n")
    assert caplog.messages == [
        "c.csv: campaigns 'shoes', 'home' have no `cpm`, `cpc` or keyword bids, "
        "and so can win only through an event's `bids`"
    ]
    assert "'a' has no `cpm`" in read_campaign({"id": "a", "total_impressions": 5}, "")[1][0]


def test_a_file_with_no_prices_at_all_is_for_bids_unless_prices_are_expected(load, caplog):
    load("id,total_impressions\nshoes,5\n")
    assert caplog.messages == []
    load("id,total_impressions\nshoes,5\n", expects_prices=True)
    assert "'shoes' has no `cpm`" in caplog.text


def test_an_advertiser_spelt_in_two_ways_is_named(load, caplog):
    load("id,advertiser,advertiser_total_budget\na,Acme Ltd,5\nb,ACME\xa0Ltd,\nc,Acme Ltd,\n")
    [message] = caplog.messages
    assert r"advertisers 'Acme Ltd' and 'ACME\xa0Ltd' differ only by case" in message
