import csv
import io
import random
from datetime import date, datetime

import pytest

from adalloc.formats.files.campaigns import write_campaigns
from adalloc.formats.files.cells import cell_text, spreadsheet_safe
from adalloc.model.campaign import Campaign, Targeting

FORMATS = ["csv", "json", "toml"]
PIECES = [*"ab7 \t\n\r=+-@'\"\\;|,!#{}<>.é€\x7f\xa0\ufeff\0", "007", "hours", "day", "Total", "id"]


def exported(campaigns, format):
    file = io.StringIO(newline="")
    write_campaigns(campaigns, file, format)
    return file.getvalue()


def awkward_text(rng):
    return "".join(rng.choices(PIECES, k=rng.randint(1, 3)))


def awkward_campaign(rng, name):
    def table(value):
        return {awkward_text(rng): value() for _ in range(rng.randint(0, 2))}

    def values():
        return tuple(awkward_text(rng) for _ in range(rng.randint(1, 2)))

    def micros():
        return rng.randint(0, 9999) * 10 ** rng.randint(0, 8)

    optional = {
        "status": rng.choice(["active", "paused"]),
        "name": awkward_text(rng),
        "pacing": "frontloaded",
        "share_of_voice": rng.choice([1, 0.25, 0.005, 1e-9, rng.random()]),
        "priority": rng.randint(-3, 3),
        "daily_budget_micros": micros(),
        "total_budget_micros": rng.randint(0, 9 * 10**15),
        "total_impressions": rng.randint(0, 10**6),
        "cpm_micros": micros(),
        "start": rng.choice([date(2026, 3, 1), datetime.fromisoformat("2026-03-01T00:00")]),
        "end": rng.choice([date.max, datetime.fromisoformat("2026-04-01T01:02:03.004+05:45")]),
        "timezone": "Asia/Kathmandu",
        "frequency_period": "week",
        "advertiser": awkward_text(rng),
        "exclusion": values(),
        "categories": rng.choice([("IAB8-18", "IAB2"), ("none",), ("[1]",)]),
        "advertiser_domain": "shoes.example",
        "creative": rng.choice(
            [awkward_text(rng), '{"a": 1}', '"a"', "N/A", {"a": [1.5, True, table(micros)]}, [1e-9]]
        ),
        "creative_id": awkward_text(rng),
        "landing_url": "https://shoes.example/?a=1;b=2,3",
        "keyword_bids_micros": table(micros),
        "targeting": Targeting(
            include=table(values),
            exclude=table(values),
            hours=rng.sample(range(24), rng.choice([0, 3, 24])),
            weekdays=range(rng.randint(0, 7)),
        ),
    }
    return Campaign(id=name, **{k: v for k, v in optional.items() if rng.random() < 0.6})


@pytest.mark.parametrize("format", FORMATS)
def test_an_export_reads_back_exactly(load, format):
    rng = random.Random(1)
    names = dict.fromkeys([*PIECES, "1.23457E+11", *(awkward_text(rng) for _ in range(400))])
    campaigns = [awkward_campaign(rng, name) for name in names]
    again = load(exported(campaigns, format), f"c.{format}")
    assert again == campaigns
    assert ["status" in each.model_fields_set for each in again] == [
        "status" in each.model_fields_set for each in campaigns
    ]


@pytest.mark.parametrize("format", FORMATS)
def test_an_export_of_nothing_reads_back(load, format):
    assert load(exported([], format), f"c.{format}") == []


def test_csv_has_currency_units_and_no_formulas():
    campaign = Campaign(id="=1+1", priority=-1, cpm_micros=1_234_000, advertiser="@acme")
    assert list(csv.DictReader(io.StringIO(exported([campaign], "csv")))) == [
        {"id": "'=1+1", "pacing": "even", "priority": "-1", "cpm": "1.2340", "advertiser": "'@acme"}
    ]


def test_safe_text_never_starts_a_formula_and_reads_back():
    rng = random.Random(2)
    for text in (awkward_text(rng) for _ in range(3000)):
        assert not spreadsheet_safe(text).lstrip().startswith(("=", "+", "-", "@"))
        assert cell_text(spreadsheet_safe(text)) == text
    assert spreadsheet_safe("'tis") == "'tis"
