"""What `adalloc replay` says of auctions and sales, on a log small enough to work out by hand."""

import csv
import json

import pytest

from tests.support.commands import adalloc
from tests.support.facts import NOON, sums

BIDS = {"tea": 1.0, "milk": 0.4}


@pytest.fixture
def replay(tmp_path):
    """Of forty searches, every fourth would click either product, and every eighth buys it."""

    def search(n):
        outcome = {
            "clicked": [*BIDS] * (n % 4 == 0),
            "bought": dict.fromkeys(BIDS, 6 * (n % 8 == 0)),
        }
        fields = {"id": f"e{n}", "ts": NOON + 1000 * n, "user": f"u{n}", "products": [*BIDS]}
        fields |= {"attrs": {"placement": "top"}, "ctr": dict.fromkeys(BIDS, 0.2)}
        return json.dumps(fields | {"outcome": outcome})

    (tmp_path / "log.jsonl").write_text("\n".join(map(search, range(40))))
    for pricing in ("auction", "fixed"):
        book = [
            {
                "id": name,
                "advertiser": f"{name}-co",
                "products": [name],
                "cpc": bid,
                "pricing": pricing,
            }
            for name, bid in BIDS.items()
        ]
        (tmp_path / f"{pricing}.json").write_text(json.dumps(book))
    files = "--campaigns", tmp_path / "auction.json", "--events", tmp_path / "log.jsonl"
    return lambda *more: adalloc("replay", *files, "--allocator", "greedy", *more)


def test_an_auction_is_judged_by_welfare_and_equilibrium_with_returns_and_calibration(
    replay, tmp_path
):
    (run,) = replay("--json", "--csv", tmp_path / "out.csv").json["runs"]
    assert (run["revenue_micros"], run["value_micros"]) == (4_000_000, 10_000_000)
    assert (run["ratio"], run["of_equilibrium"]) == pytest.approx((1, 1), abs=0.002)
    assert (run["expected_clicks"], run["clicks"]) == (8, 10)
    assert {each["id"]: each["roas"] for each in run["advertisers"]} == {
        "tea-co": 7.5,
        "milk-co": None,
    }
    tea, _ = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert [float(tea[n]) for n in ("expected_clicks", "orders", "sales", "worth")] == [
        8,
        5,
        30,
        10,
    ]


def test_each_of_two_reserves_is_held_against_its_own_equilibrium_and_one_optimum(replay):
    allocators = ",".join(f"greedy:reserve_cpc={each}" for each in (2, 0.7, 0.1))
    runs = replay("--allocator", allocators, "--json").json["runs"]
    assert [each["revenue_micros"] for each in runs] == [0, 7_000_000, 4_000_000]
    assert [each["of_equilibrium"] for each in runs[1:]] == pytest.approx([1, 1], abs=0.002)
    assert [each["ratio"] for each in runs] == pytest.approx([0, 1, 1], abs=0.002)


def test_what_if_shows_each_advertisers_return_under_fixed_prices_too(replay, tmp_path):
    shown = replay("--what-if", tmp_path / "fixed.json").out
    rows = [line.split() for line in shown.splitlines() if line.startswith("tea-co")]
    assert [(row[1], row[-1]) for row in rows] == [("4.00", "7.50"), ("10.00", "3.00")]
    assert "revenue changes by +6.00" in shown


@pytest.mark.parametrize("price", [{"cpc": 1}, {"cpm": 1}], ids=["held", "billed at once"])
def test_facts_put_clicks_and_sales_down_to_the_ad_slot_and_placement(replay, tmp_path, price):
    bids = {"tea": 0.9, "milk": 0.5}
    book = [{"id": "shop", "product_bids": bids, **price}]
    (tmp_path / "auction.json").write_text(json.dumps(book))
    log = tmp_path / "log.jsonl"
    log.write_text(log.read_text().replace('"products"', '"slots": 2, "products"'))
    assert replay("--facts", tmp_path / "facts", "--no-optimum").status == 0
    for figure, each in {
        "impressions": 40,
        "clicks": 10,
        "orders": 5,
        "sales_micros": 30e6,
    }.items():
        found = sums(tmp_path / "facts", "ad,product,slot,attrs.placement", figure)
        assert found == {"tea tea 1 top": each, "milk milk 2 top": each}
