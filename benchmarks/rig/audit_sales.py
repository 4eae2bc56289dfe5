"""Hold the sales against the clicks and purchases that were sent, with no adalloc code."""

import json
from collections import Counter, defaultdict

import duckdb

_SUMS = """SELECT campaign, sum(orders), sum(sales_micros)
FROM read_parquet(?, union_by_name = true, hive_partitioning = false) GROUP BY campaign"""


def audit_sales(notices, charges, ledger, facts):
    """As `audit`. `ledger` has each campaign's orders and sales, and `facts` is their folder."""
    owed, purchases, repeats = _owed(notices)
    sales = {
        each.value() for chunk in charges for each in chunk if b'"type":"sale"' in each.value()
    }
    credited, by_campaign, moved = Counter(), {name: [0, 0] for name in ledger}, 0
    for sale in map(json.loads, sales):
        credited[sale["purchase"], sale["decision"]] += sale["sales_micros"]
        by_campaign[sale["campaign"]][0] += sale["orders"]
        by_campaign[sale["campaign"]][1] += sale["sales_micros"]
        moved += sale["orders"] < 0
    wrong = {key[0] for key in owed.keys() | credited.keys() if owed[key] != credited[key]}

    files = json.loads((facts / "manifest.json").read_text())["files"]
    paths = [str(facts / each["name"]) for each in files if each["table"] == "rollups"]
    recorded = {name: sums for name, *sums in duckdb.execute(_SUMS, [paths]).fetchall()}
    seen = {
        "purchases": purchases,
        "purchases sent again": repeats,
        "purchases that follow a click": len(owed),
        "sales that a late click took over": moved,
    }
    faults = {
        "purchases not credited once, to the last click": len(wrong),
        "campaigns whose sales differ in the ledger or the facts": sum(
            not sums == ledger[name] == recorded.get(name, [0, 0])
            for name, sums in by_campaign.items()
        ),
    }
    return seen, faults


def _owed(notices):
    """The micros by purchase and decision; the number of purchases, and of their repeats."""
    clicks, purchases, sent = defaultdict(set), {}, 0
    values = (each.value() for chunk in notices for each in chunk)
    for record in (json.loads(each) for each in values if b'"user"' in each):
        if record["type"] == "purchase":
            purchases[record["id"]], sent = record, sent + 1
        else:
            clicks[record["user"], record["product"]].add((record["ts"], record["decision"]))
    owed = Counter()
    for name, purchase in purchases.items():
        (item,), second = purchase["items"], purchase["ts"] // 1000
        earlier = [c for c in clicks[purchase["user"], item["product"]] if c[0] // 1000 <= second]
        if earlier:
            owed[name, max(earlier)[1]] = item["price"] * item["quantity"] * 10**6
    return owed, len(purchases), sent - len(purchases)
