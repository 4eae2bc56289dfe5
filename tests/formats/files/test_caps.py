"""Frequency caps in campaign files."""

import json

import pytest

from adalloc.errors import InputError
from adalloc.formats.files.campaigns import read_campaigns, write_campaigns
from adalloc.model.campaign import Campaign


@pytest.fixture
def read(tmp_path):
    def read(*campaigns):
        named = [{"id": f"c{at}", **each} for at, each in enumerate(campaigns)]
        (path := tmp_path / "campaigns.json").write_text(json.dumps(named))
        return read_campaigns(path)

    return read


@pytest.mark.parametrize(
    ("written", "cap", "period"),
    [
        ("3", 3, "day"),
        ("3 per month", 3, "month"),
        ("1,000 impressions per 1 Week", 1000, "week"),
        ("5/week, 2/day", "2 per day; 5 per week", "day"),
        (["2 per day", "5 per week"], "2 per day; 5 per week", "day"),
        ("1 imp every 30 minutes and 4 per 24 hours;", "1 per 30 minutes; 4 per 24 hours", "day"),
        ("2 per 7 days\n2 per week", "2 per week; 2 per 7 days", "day"),
    ],
)
def test_caps_are_held_in_one_spelling(read, written, cap, period):
    (campaign,) = read({"Frequency caps": written})
    assert (campaign.frequency_cap, campaign.frequency_period) == (cap, period)


@pytest.mark.parametrize(
    ("fields", "error"),
    [
        ({"frequency_cap": "2 per lifetime"}, "frequency_cap: '2 per lifetime' is not a cap like"),
        ({"frequency_cap": "2; 5 per week"}, "'2' is not a cap like"),
        ({"frequency_cap": "2.5 per day"}, "is not a cap like"),
        ({"frequency_cap": []}, "frequency_cap: "),
        ({"frequency_cap": "2 per 0 hours"}, "from a minute to 90 days"),
        ({"frequency_cap": "2 per 91 days"}, "from a minute to 90 days"),
        ({"frequency_cap": f"{10**19} per day"}, "more than the most allowed"),
        ({"frequency_cap": "2 per 48 hours; 3 per 2 days"}, "are for the same period"),
        ({"frequency_cap": [f"1 per {n} days" for n in range(1, 6)]}, "most allowed is 4"),
        ({"frequency_cap": "2 per week", "frequency_period": "day"}, "period: the cap is per week"),
        ({"frequency_cap": "2 per 3 days", "frequency_period": "week"}, "the cap is per 3 days"),
        ({"advertiser_frequency_cap": 2}, "frequency cap needs an advertiser"),
        ({"advertiser": "x", "advertiser_frequency_cap": -1}, "advertiser_frequency_cap: "),
    ],
)
def test_a_cap_that_cannot_be_kept_is_refused(read, fields, error):
    with pytest.raises(InputError, match=error):
        read(fields)


def test_an_advertisers_campaigns_must_agree_on_its_caps_and_their_clock(read):
    def of_acme(cap, zone="UTC"):
        return {"advertiser": "acme", "advertiser_frequency_cap": cap, "timezone": zone}

    read(of_acme(3), of_acme("3/day"), of_acme(None))
    read(of_acme("3 per 24 hours"), of_acme(None, "Asia/Tokyo"))
    with pytest.raises(InputError, match="has another value"):
        read(of_acme(3), of_acme("3 per week"))
    with pytest.raises(InputError, match="set advertiser_timezone"):
        read(of_acme(3), of_acme(None, "Asia/Tokyo"))


@pytest.mark.parametrize("format", ["csv", "json", "toml"])
def test_caps_survive_an_export(tmp_path, format):
    campaigns = [
        Campaign(id="a", frequency_cap="2 per day; 5 per 7 days"),
        Campaign(id="b", frequency_cap="9 per month", advertiser="x", advertiser_frequency_cap=3),
    ]
    with (path := tmp_path / f"campaigns.{format}").open("w", newline="") as file:
        write_campaigns(campaigns, file, format)
    assert read_campaigns(path) == campaigns
