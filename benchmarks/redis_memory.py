"""What Redis holds after a day of traffic, by its own MEMORY USAGE.

    python benchmarks/redis_memory.py [--json]

One day has frequency caps. In the other every win holds money for five minutes and gets one notice,
and commits are small, as they are in live traffic. An API process is asked one request at a time,
which makes its kept answers the largest that they can be.
"""

import argparse
import json
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

from rig.sources import Workers
from rig.track import local_servers, report

from adalloc.ledger.redis.campaigns import edit_campaigns, read_catalog
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.local.deployment import Deployment
from adalloc.local.processes import LOOPBACK, free_port
from adalloc.local.redis import LocalRedis
from adalloc.model.campaign import Campaign
from adalloc.model.counters import IMPRESSIONS
from adalloc.model.ledger import TOTAL
from adalloc.model.sample import BYTES_AN_EVENT, DEFAULT_SAMPLE_SIZE

CAMPAIGNS = 200
REQUESTS = 2000
SHOPPERS = 200


def keys(store, pattern):
    with store.redis() as client:
        return client.keys(store.key(pattern))


def total(store, pattern, *command):
    """The sum of a command's replies for each key. By default, their bytes."""
    before, after = (command, ()) if command else (("MEMORY", "USAGE"), ("SAMPLES", 0))
    return sum(store.transaction(*((*before, key, *after) for key in keys(store, pattern))))


def capped_day(url, events):
    workers = Workers(url, "capped", "capped", CAMPAIGNS, events)
    while workers.serve(events):
        pass
    records = total(workers.store, "users:*", "HLEN") - len(keys(workers.store, "users:*"))
    sampled = total(workers.store, "sample:*", "ZCARD")
    return {
        "a user's record": total(workers.store, "users:*") / records,
        "a sampled event": total(workers.store, "sample:*") / sampled,
        "a partition's recent ids": total(workers.store, "recent:*"),
        "a date of the ledger, by campaign": total(workers.store, "ledger:*:*") / CAMPAIGNS,
        "a campaign": (
            total(workers.store, "records")
            + total(workers.store, "creatives")
            + total(workers.store, "accounts")
        )
        / CAMPAIGNS,
    }


def sampled_request(url, events):
    workers = Workers(url, "openrtb", "openrtb", CAMPAIGNS, events)
    workers.serve(events // 10)
    return {
        "a sampled imp": total(workers.store, "sample:*")
        / total(workers.store, "sample:*", "ZCARD")
    }


def fullest_bucket(url, events):
    """Redis rounds each event up to a size that its allocator has, so several sizes are tried."""
    found = []
    for size in (950, 1250, 4100, 16_500, 400_000):
        workers = Workers(url, f"large{size}", "attrs", CAMPAIGNS, events, batch_size=100)
        count = 2 * DEFAULT_SAMPLE_SIZE * BYTES_AN_EVENT // size
        large = ({"id": str(at), "ts": 1, "attrs": {"a": "x" * size}} for at in range(count))
        workers.records = (json.dumps(each).encode() for each in large)
        workers.serve(count)
        found.append(total(workers.store, "sample:*"))
    return {"a bucket of large sampled events, at most": max(found)}


def billed_day(url, events):
    settings = {"hold_seconds": 300, "batch_size": 100}
    workers, most = Workers(url, "billed", "billed", CAMPAIGNS, events, **settings), 0
    while workers.serve(events // 100):
        most = max(most, total(workers.store, "hold*"))
    wins = read_snapshot(workers.store, [TOTAL]).ledger.tables[TOTAL][:, IMPRESSIONS]
    rows = read_catalog(workers.store).row[:CAMPAIGNS]
    return {"holds at their most, by win of the day": most / int(wins[rows].sum())}


def kept_answers():
    campaign = Campaign(id="shoes", cpm_micros=2_000_000, creative="<p>Shoes</p>")
    bodies = {"/v1/decisions": {}, "/openrtb2/bid": {"imp": [{"id": "1", "banner": {}}]}}
    port, figures, before = free_port(), {}, 0
    with (
        local_servers() as (folder, servers),
        closing(Deployment(folder, **servers, allocator="greedy")) as site,
        closing(Store(site.settings)) as store,
        closing(HTTPConnection(LOOPBACK, port)) as client,
    ):
        edit_campaigns(store, lambda _: [campaign])
        site.start("api", api_address=f"{LOOPBACK}:{port}").await_ready()
        for route, body in bodies.items():
            for _ in range(REQUESTS):
                client.request("POST", route, json.dumps({"id": str(uuid4()), **body}))
                assert b"shoes" in client.getresponse().read()
            after = total(store, "answer*")
            figures[f"an answer of {route}"], before = (after - before) / REQUESTS, after
        with store.redis() as redis:
            counted = int(redis.get(store.key("answers-bytes")))
    return figures | {"answers, for each byte that counts against their limit": before / counted}


def shoppers():
    """Each user clicks, clicks again and buys one item. Products' ids have 12 characters."""
    products = [f"sku-{at:08}" for at in range(2)]
    campaign = Campaign(
        id="campaign-001", advertiser="seller-00001", cpc_micros=500_000, products=products
    )
    port, figures, before = free_port(), {}, 0
    with (
        local_servers() as (folder, servers),
        closing(Deployment(folder, **servers, allocator="greedy")) as site,
        closing(Store(site.settings)) as store,
        closing(HTTPConnection(LOOPBACK, port)) as client,
    ):

        def post(route, body):
            client.request("POST", route, json.dumps(body))
            reply = client.getresponse()
            assert reply.status < 300
            return json.loads(reply.read() or "{}")

        def click(user, product):
            auction = {"type": "listings", "slots": 1, "products": {"ids": [product]}}
            (won,) = post("/v2/auctions", {"auctions": [auction]})["results"][0]["winners"]
            post("/v2/events", {"clicks": [event(user) | {"resolvedBidId": won["resolvedBidId"]}]})

        def buy(user, product):
            items = [{"productId": product, "unitPrice": 20}]
            post("/v2/events", {"purchases": [event(user) | {"items": items}]})

        def event(user):
            return {"id": str(uuid4()), "opaqueUserId": user, "occurredAt": "2026-03-04T10:00:00Z"}

        edit_campaigns(store, lambda _: [campaign])
        site.start("api", api_address=f"{LOOPBACK}:{port}").await_ready()
        for name, step, product in (
            ("a user's first click", click, products[0]),
            ("a further click", click, products[1]),
            ("a credited purchase of one item", buy, products[0]),
        ):
            for user in range(SHOPPERS):
                step(f"user-{user}", product)
            after = total(store, "shopper:*")
            figures[name], before = (after - before) / SHOPPERS, after
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=500_000, help="in a day")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    with TemporaryDirectory() as folder, LocalRedis(Path(folder)) as server:
        figures = {}
        for measure in (capped_day, sampled_request, fullest_bucket, billed_day):
            figures |= measure(server.url, options.events)
    report({"bytes": figures | kept_answers() | shoppers()}, options.json)


if __name__ == "__main__":
    main()
