from datetime import date
from pathlib import Path

import pytest

from adalloc.errors import InputError
from adalloc.formats.files.campaigns import read_campaigns
from adalloc.model.campaign import Campaign, Targeting

EXPECTED = [
    Campaign(
        id="café", daily_budget_micros=1_250_500_000, cpm_micros=2_500_000, end=date(2026, 3, 31)
    ),
    Campaign(id="007", daily_impressions=40_000, pacing="free"),
]
CLEAN = """id,daily_budget,daily_impressions,cpm,end,pacing
café,1250.50,,2.5,2026-03-31,
007,,40000,,,free
"""
GERMAN = """id;daily_budget;daily_impressions;cpm;end;pacing
café;1.250,50 €;;2,5;31.03.2026;
007;;40.000;;;Free
"""
AMERICAN = """Campaign ID,Daily Budget (USD),DailyImpressions,CPM,End Date,Pacing
café,"$1,250.50",,$2.50,3/31/26,
="007",,"40,000",,,FREE
"""
TOML = """version = 1
[[campaigns]]
id = "café"
daily_budget = 1250.50
cpm = 2.5
end = 2026-03-31
[[campaigns]]
id = "007"
daily_impressions = 40_000
pacing = "free"
"""
JSON = """[{"id": "café", "daily_budget": "1250.50", "cpm": 2.5, "end": "2026-03-31"},
{"id": "007", "daily_impressions": 4e4, "pacing": "free", "cpm": null, "status": ""}]"""

SAME = {
    "clean.csv": CLEAN,
    "bom.csv": CLEAN.encode("utf-8-sig"),
    "utf16.txt": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16-unmarked.csv": CLEAN.encode("utf-16-be"),
    "utf32.csv": CLEAN.encode("utf-32"),
    "crlf.csv": CLEAN.replace("\n", "\r\n"),
    "cr.csv": CLEAN.replace("\n", "\r"),
    "padded.csv": CLEAN.replace(",", " , "),
    "titled.csv": "Campaigns, March,,\n\n" + CLEAN.replace("\n", "\n,,,,,\n\n") + "# the end\n",
    "joined.csv": CLEAN.replace("007", "\ufeff" + CLEAN.split()[0] + "\n007"),
    "german.csv": ("sep=;\n" + GERMAN).encode("cp1252"),
    "american.csv": AMERICAN,
    "plural.toml": TOML,
    "singular.toml": TOML.replace("campaigns", "campaign"),
    "toml-without-suffix": TOML,
    "list.json": JSON,
    "wrapped.json": f'{{"version": 1.0, "campaigns": {JSON}}}'.encode("utf-16"),
    "json-without-suffix": JSON,
}


@pytest.mark.parametrize("name", SAME)
def test_every_way_of_saving_gives_the_same_campaigns(load, name):
    assert load(SAME[name], name) == EXPECTED


def test_a_blank_limit_is_none_and_zero_is_zero(load):
    campaigns = load("id,daily_budget\na,\nb,0\n")
    assert [each.daily_budget_micros for each in campaigns] == [None, 0]


def test_a_blank_status_is_not_stated(load):
    campaigns = load("id,status\na,\nb,Active\n")
    assert ["status" in each.model_fields_set for each in campaigns] == [False, True]


def test_amounts_round_to_the_nearest_micro_with_halves_up(load):
    campaigns = load("id,cpm\na,0.0000015\nb,0.0000014\nc,8.2000\n")
    assert [each.cpm_micros for each in campaigns] == [2, 1, 8_200_000]


def test_the_largest_budget_in_json_keeps_its_last_micro(load):
    [campaign] = load('[{"id": 7, "total_budget": 8999999999.999999}]', "c.json")
    assert (campaign.id, campaign.total_budget_micros) == ("7", 8_999_999_999_999_999)


def test_a_limit_per_day_is_a_daily_one(load):
    assert load("id,Budget per day,Impressions per day\na,5,7\n") == [
        Campaign(id="a", daily_budget_micros=5_000_000, daily_impressions=7)
    ]


def test_a_zone_is_found_whatever_its_case(load):
    assert load("id,Time Zone\na,america/new york\n")[0].timezone == "America/New_York"


def test_all_errors_are_listed_at_once_with_file_row_and_column(refusal):
    message = refusal(
        "March\n"
        "id,Daily Budget,pacing,advertiser,advertiser_daily_budget,start,end,totl_budget\n"
        "a,ten,fast,acme,100,,\n"
        "\n"
        "a,-5,,acme,200,,\n"
        ",5,,,,,\n"
        "b,,,,,2026-03-04,2026-03-01\n"
    )
    assert message.split("\n  ") == [
        "c.csv has 8 errors:",
        "c.csv, row 2, column H (totl_budget): 'totl_budget' is not a field; "
        "did you mean total_budget? To have it ignored, start its name with #",
        "c.csv, row 3, column B (Daily Budget): 'ten' is not a number",
        "c.csv, row 3, column C (pacing): 'fast' should be 'even', 'frontloaded', 'free' or 'asap'",
        "c.csv, row 5, column B (Daily Budget): -5 is negative",
        "c.csv, row 5, column A (id): 'a' is already the id of row 3",
        "c.csv, row 5, column E (advertiser_daily_budget): advertiser 'acme' has another value "
        "in row 3: make them equal, or leave one blank",
        "c.csv, row 6, column A (id): the id is missing",
        "c.csv, row 7: end 2026-03-01 is not after start 2026-03-04",
    ]


def test_a_bad_cell_is_not_blamed_again_by_a_rule_that_needs_it(refusal):
    message = refusal("id,penalty_cpm,daily_impressions\na,5,many\n")
    assert message == "c.csv, row 2, column C (daily_impressions): 'many' is not a number"


@pytest.mark.parametrize(
    "header",
    [
        *("daily_bugdet", "Budget", "cmp", "targetting", "Max impressions", "Daily cap"),
        *("daily_budget_micros", "Daily budget (cents)", "hourly_budget", "hours", "Max spend"),
        "Tagesbudget",
    ],
)
def test_a_column_that_looks_meant_as_a_field_stops_the_load(refusal, header):
    assert f"column B ({header}): {header!r} is not a field" in refusal(f"id,{header}\na,5\n")


@pytest.mark.parametrize("header", ["Notes", "Advertiser name", "Spend", "PO number", "Clicks"])
def test_an_unrelated_column_is_ignored_with_a_warning(load, caplog, header):
    assert load(f"id,{header}\na,5\n") == [Campaign(id="a")]
    assert caplog.messages == [f"c.csv: ignoring column B ({header})"]


def test_a_column_set_aside_is_ignored_in_silence(load, caplog):
    assert load("id,# daily_budget\na,5\n") == [Campaign(id="a")]
    assert caplog.messages == []


def test_a_row_that_may_be_a_footer_is_reported(load, caplog):
    assert len(load("id,cpm\na,\nPage 1\n")) == 2
    assert caplog.messages == [
        "c.csv, row 3 holds only 'Page 1', which is read as a campaign with no limits"
    ]


def test_a_western_code_page_is_reported(load, caplog):
    assert load("id\nMüller\n".encode("cp1252"))[0].id == "Müller"
    assert caplog.messages == ["c.csv is not UTF-8; read as Windows-1252, line 2 has 'Müller'"]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Москва", "cp1251"), ("Wrocław", "cp1250"), ("Αθήνα", "cp1253"), ("セール", "cp932")],
)
def test_another_code_page_must_be_named(load, refusal, name, encoding):
    content = f"id\n{name}\n".encode(encoding)
    assert refusal(content).startswith("c.csv, line 2: the file is not UTF-8")
    assert load(content, encoding=encoding)[0].id == name


REFUSED = [
    ("c.csv", "", "c.csv is empty"),
    ("c.csv", "shoes,250\n", "has no header row"),
    ("c.csv", "name,cpm\nshoes,2\n", "row 1: the header has no id column"),
    ("c.csv", "id,cpm,CPM\na,1,2\n", "column C (CPM): cpm is already given by column B"),
    ("c.csv", "id,daily_budget,\na,1,250\n", "row 2, column C: '250' is under no header"),
    ("c.csv", 'id,cpm\na,1\n"b,2\nc,3\n', "row 3: a quotation mark is unclosed"),
    ("c.csv", "id,daily_budget\na,1\nb,2\nTotal,3\n", "row 4, column A (id): 'Total' looks like"),
    ("c.csv", "id,cpm,priority\na,1,1\nSum,1,1\n", "row 3, column A (id): 'Sum' looks like a"),
    ("c.csv", "id\n1.23457E+11\n", "a long number that a spreadsheet shortened"),
    ("c.csv", "id,cpm\na,$2\nb,€2\n", "row 3, column B (cpm): '€2' is in €, but an earlier"),
    ("c.csv", "id;daily_budget\na;1.250\n", "'1.250' is ambiguous: write 1250 or 1.2500"),
    ("c.csv", "id,start\na,03/04/2026\n", "ambiguous: write 2026-03-04 or 2026-04-03"),
    ("c.csv", "id,cpm\na,1e30\n", "more than the most allowed, 1,000,000"),
    ("c.csv", "id,timezone\na,Mars/Base\n", "(timezone): 'Mars/Base' is not a time zone"),
    ("c.csv", "id,priority\na,1001\n", "1001 should be less than or equal to 1000"),
    ("c.csv", "id,keyword_bids\na,x=1; x=2\n", "(keyword_bids): 'x' is given twice"),
    ("c.csv", "id,keyword_bids\na,x=-1\n", "the bid for 'x': -1 is negative"),
    (
        "c.csv",
        "id,advertiser,advertiser_daily_budget,tz\na,x,5,UTC\nb,x,,Asia/Tokyo\n",
        "row 2, column B (advertiser): advertiser 'x' has a daily budget and campaigns in",
    ),
    ("c.csv", "id\na\n".encode("utf-16")[:-1], "not valid utf-16"),
    ("c.csv", b"\x7fELF\0\0\0", "is not text"),
    ("c.csv", b"id,cpm\na,1\n\0\0\0\0", "row 3 is not text"),
    ("c.xls", b"\xd0\xcf\x11\xe0", "save it as plain .xlsx or CSV"),
    (
        "c.json",
        '{"version": 2, "orders": []}',
        "format version 2, and this adalloc reads version 1",
    ),
    ("c.toml", "version = 2", "format version 2"),
    ("c.toml", 'timezone = "UTC"\n[[campaigns]]\nid = "a"', "found 'timezone', 'campaigns'"),
    ("c.toml", "[[campaigns]]\nid = a", "not valid TOML: Invalid value (at line 2"),
    ("c.json", '[{"id": "a"},\n]', "not valid JSON"),
    ("c.json", "[" * 100_000, "nested too deeply"),
    ("c.json", '[{"id": "a", "cpm": 1, "cpm": 2}]', "'cpm' is given twice"),
    ("c.json", '[{"id": "a", "cpm": NaN}]', "campaign 1 ('a'), field cpm: nan is not a finite"),
    ("c.json", '[{"id": "a", "cpm": true}]', "field cpm: True is not a number"),
    ("c.json", '[{"id": 1.10}]', "field id: 1.10 is not text"),
    ("c.json", '[{"id": "a"}, {"id": "b", "budgt": 1}]', "campaign 2 ('b'), field budgt"),
    ("c.json", '["a"]', "campaign 1: 'a' is not a table"),
]


@pytest.mark.parametrize(("name", "content", "cause"), REFUSED, ids=[each[2] for each in REFUSED])
def test_a_bad_file_is_refused_with_its_cause(refusal, name, content, cause):
    message = refusal(content, name)
    assert message.startswith(name)
    assert cause in message


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"none\.csv: No such file"):
        read_campaigns(tmp_path / "none.csv")


@pytest.mark.parametrize(
    "cell",
    [
        "boots=0.004; rain coats=1.250",
        "boots=0.004; rain\xa0coats=1.250",
        "boots = 0,004\nrain coats = 1,250",
        '{""boots"": 0.004, ""rain coats"": ""1.25""}',
    ],
)
def test_keyword_bids_are_prices_for_one_impression(load, cell):
    [campaign] = load(f'id;cpm;keyword_bids\na;2,50;"{cell}"\n')
    assert campaign.keyword_bids_micros == {"boots": 4_000, "rain coats": 1_250_000}


def test_toml_has_tables_for_targeting_and_bids(load):
    [campaign] = load(
        '[[campaign]]\nid = "a"\n'
        '[campaign.targeting]\ncountry = ["DE"]\nexclude.device = "tv"\nhours = "9-11"\n'
        "[campaign.keyword_bids]\nboots = 0.004\n",
        "c.toml",
    )
    assert campaign.keyword_bids_micros == {"boots": 4_000}
    assert campaign.targeting == Targeting(
        include={"country": ("DE",)}, exclude={"device": ("tv",)}, hours=(9, 10)
    )


def test_the_example_file_reads_as_written():
    campaigns = read_campaigns(Path(__file__).parents[3] / "examples/campaigns.csv")
    bank = next(each for each in campaigns if each.id == "bank")
    assert (bank.daily_impressions, bank.penalty_cpm_micros) == (120, 10_000_000)
    assert bank.targeting.weekdays == (0, 1, 2, 3, 4)


def test_a_name_a_share_of_voice_and_frontloading(load):
    first, second = load(
        "ID,Campaign name,SOV,Pacing\na,Spring shoes,25%,Front-loaded\nb,,0.5 %,\n"
    )
    assert (first.name, first.share_of_voice, first.pacing) == ("Spring shoes", 0.25, "frontloaded")
    assert (second.name, second.share_of_voice) == (None, 0.005)


def test_a_share_that_could_be_a_fraction_needs_its_sign(refusal):
    assert "'0.5' is ambiguous: write 50% or 0.5%" in refusal("id,share_of_voice\na,0.5\n")
