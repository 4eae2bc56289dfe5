"""Ads, products and auctions in campaign files, and their fields in logs."""

import json

import pytest

from adalloc.model.campaign import Ad, Campaign
from tests.formats.files.test_export import FORMATS, exported
from tests.formats.files.test_workbooks import saved, workbook
from tests.support.commands import adalloc
from tests.support.shop import DAIRY

WIDE = Ad(id="wide", size="728x90", weight=3, creative="<b>Hi, you</b>", bid_micros=2500)
FILM = Ad(id="7", media="video", duration=15, mimes=("video/mp4",), status="paused")
SHOES = Campaign(id="shoes", cpm_micros=2_000_000, ads=(WIDE, FILM))
CAMPAIGNS = "id,cpm\nshoes,2\n"
TABLE = """\
Campaign,Ad ID,Size,Weight,Markup,Bid,Media,Duration,Mimes,Status,Notes
shoes,wide,728 x 90,3,"<b>Hi, you</b>",0.0025,,,,,new
shoes,7,,,,,Video,0:15,video/mp4,Paused,
"""
WRITTEN = [
    {"id": "wide", "size": "728x90", "weight": 3, "creative": "<b>Hi, you</b>", "bid": 0.0025},
    {"id": 7, "media": "video", "duration": "15s", "mimes": ["video/mp4"], "status": "paused"},
]


def test_ads_load_from_json_and_toml(load):
    assert load(json.dumps([{"id": "shoes", "cpm": 2, "ads": WRITTEN}]), "c.json") == [SHOES]
    tables = ("".join(f"{k} = {json.dumps(v)}\n" for k, v in ad.items()) for ad in WRITTEN)
    toml = "[[campaigns.ads]]\n".join(['[[campaigns]]\nid = "shoes"\ncpm = 2\n', *tables])
    assert load(toml, "c.toml") == [SHOES]


def test_ads_load_from_a_file_beside_a_csv_or_from_a_second_sheet(load, write):
    write("c.ads.csv", TABLE)
    assert load(CAMPAIGNS) == [SHOES]
    write("c.ads.csv", "Spring's ads\nCampaign,shoes\n\n" + TABLE)
    assert load(CAMPAIGNS) == [SHOES]
    write("c.ads.csv", "campaign;sku;weight\nshoes;milk;0,333\n")
    assert load(CAMPAIGNS)[0].ads == (Ad(id="milk", product="milk", weight=0.333),)
    ads = [
        [
            "Campaign",
            "id",
            "size",
            "weight",
            "creative",
            "bid",
            "media",
            "duration",
            "mimes",
            "status",
        ],
        ["shoes", "wide", "728x90", 3, "<b>Hi, you</b>", 0.0025],
        ["shoes", 7, None, None, None, None, "video", 15, "video/mp4", "paused"],
    ]
    assert load(saved(workbook(Ads=ads, Plan=[["id", "cpm"], ["shoes", 2]])), "c.xlsx") == [SHOES]


@pytest.mark.parametrize(
    ("table", "named"),
    [
        ("campaign,id,size\nshoes,a,1x1\n\nshoes,b,big\n", ["c.ads.csv, row 4", "size", "big"]),
        ("campaign,id,weight\nshoes,a,0\n", ["c.ads.csv, row 2", "weight"]),
        ('campaign,id,weight\nshoes,a,"1,000"\n', ["c.ads.csv, row 2", "weight", "ambiguous"]),
        ("campaign,id,colour\nshoes,a,red\n", ["c.ads.csv, row 2", "colour"]),
        ("campaign,size\nshoes,1x1\n", ["c.ads.csv, row 2", "id"]),
        ("campaign,id\nboots,a\n", ["c.ads.csv, row 2", "no campaign", "boots"]),
        ("campaign,id\nshoes,a\nshoes,a\n", ["two of its ads", "'a'"]),
        ("campaign,id\nshoes,a,extra\n", ["c.ads.csv, row 2"]),
        ("id,size\na,1x1\n", ["c.ads.csv", "header"]),
    ],
)
def test_a_fault_in_a_table_of_ads_names_its_place(refusal, write, table, named):
    write("c.ads.csv", table)
    message = refusal(CAMPAIGNS)
    assert all(each in message for each in named), message


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"ads": "red"}, "ads"),
        ({"ads": [{"id": "a"}, {"id": "b", "duration": "long"}]}, "ad 2, duration"),
        ({"ads": [{"id": "a", "attributes": ["loud"]}]}, "ad 1, attributes"),
        ({"ads": [{"id": "a", "landing_url": "javascript:x"}]}, "ad 1, landing_url"),
        ({"products": ["milk"], "target_roas": 400}, "400% or 400x"),
        ({"target_roas": 4}, "needs a product"),
        ({"cpd": 50, "cpm": 2}, "cpd is its whole price"),
    ],
)
def test_a_fault_in_a_document_names_the_campaign_and_the_ad(refusal, fields, named):
    message = refusal(json.dumps([{"id": "shoes", **fields}]), "c.json")
    assert "shoes" in message and named in message, message


def test_products_and_targets_load_from_cells(load):
    rows = "id,products,product_bids,target_roas\na,milk|007,tea=0.4,400%\nb,milk,,4\nc,milk,,4x\n"
    first, *_ = campaigns = load(rows)
    assert (first.products, first.product_bids_micros) == (("milk", "007"), {"tea": 400_000})
    assert {(each.target_roas, each.billed_on) for each in campaigns} == {(4, "click")}


def test_a_line_items_sizes_become_ads_and_a_rate_may_be_for_a_day(load):
    boots, home = load(
        "Advertiser,Line item,Line item ID,Type,Rate ($),Cost type,Goal quantity,Sizes\n"
        'Acme,Boots,11,Standard,$2.50,CPM,1000,"300x250, 728 x 90"\n'
        "Acme,Home,12,Sponsorship,$500.00,CPD,100,970x250\n"
    )
    assert (boots.advertiser, [each.size for each in boots.ads]) == ("Acme", ["300x250", "728x90"])
    assert (home.cpd_micros, home.cpm_micros, home.share_of_voice) == (500_000_000, None, 1)


@pytest.mark.parametrize("format", FORMATS)
def test_an_export_loads_as_it_was(load, format):
    odd = Ad(
        id='=a,"b"\n',
        weight=1e-7,
        product="007",
        duration=7.125,
        attributes=(1, 3),
        secure=False,
        creative={"url": "https://cdn.example/a.png", "sizes": [1, 2]},
        creative_id="-",
        landing_url="https://a.example/?a=1,2",
    )
    book = [
        SHOES,
        DAIRY.model_copy(update={"pricing": "auction", "keyword_match": "phrase"}),
        Campaign(id="odd", ads=(odd, Ad(id="none", weight=1.125)), rotation="optimized"),
        Campaign(id="target", products=("a,b", "c|d", "none"), target_roas=250),
        Campaign(id="daily", cpd_micros=1_234_000),
    ]
    assert load(exported(book, format), f"c.{format}") == book


def test_a_logs_columns_become_products_and_floors_only_if_they_are_mapped(write):
    campaigns = write("c.csv", "id,cpc,products,frequency_cap\ndairy,0.5,milk|7,1\n")
    log = write(
        "log.csv",
        "id,ts,user,products,least,other,agreed\n"
        'a,1772612100,u,"tea,milk",,,no\nb,1772612101,u,7,,,no\nc,1772612102,,milk,0.6,,\n'
        "d,1772612103,,milk,,9,yes\ne,1772612104,u,milk,,,1\nf,1772612105,u,milk,,,\n",
    )

    def results(*options):
        done = adalloc(
            "replay",
            "--campaigns",
            campaigns,
            "--events",
            log,
            "--allocator",
            "greedy",
            "--decisions",
            "d.jsonl",
            *options,
        )
        assert done.status == 0, done.err
        decisions = map(json.loads, log.with_name("d.jsonl").read_text().splitlines())
        return [each.get("product") or each["reason"] for each in decisions]

    assert set(results()) == {"no_candidates"}
    mapped = results("--fields", "products=products,floor_cpc=least,passback=other,consent=agreed")
    assert mapped == ["milk", "7", "below_floor", "passback", "milk", "frequency_cap"]
