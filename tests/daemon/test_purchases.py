"""Clicks and purchases through the notices topic, and on to the trainer."""

import numpy as np

from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.ledger.redis.plans import read_plan
from adalloc.model.ads import ad_key
from adalloc.model.rate_model import MEAN
from tests.support.bench import Bench
from tests.support.events import MIDNIGHT, event
from tests.support.notices import charges, notify
from tests.support.shop import DAIRY, GOOGLEBOT, in_kafka, in_redis, net_sales


def bought(name, user, **fields):
    items = [{"product": "milk", "price": 1.75, "quantity": 2}]
    return {
        "type": "purchase",
        "id": name,
        "ts": MIDNIGHT + 900,
        "user": user,
        "items": items,
    } | fields


def settle(site, bench, *notices):
    """The last must be a purchase."""
    goal = bench.metric("purchases_total") + sum(
        isinstance(each, dict) and bool(each.get("items")) for each in notices
    )
    notify(site, *notices)
    bench.step_until(lambda: bench.metric("purchases_total") >= goal)
    bench.worker.finish()


def test_purchases_are_credited_once_and_crawlers_and_refusals_leave_nothing(site):
    site.load(DAIRY)
    shoppers = [{"user": "ann"}, {"user": "bob"}, {"user": "private-id", "consent": False}]
    site.send([event(at, attrs={}, products=["milk"], **each) for at, each in enumerate(shoppers)])
    with Bench(site) as bench:
        bench.serve(3)
        ann, bob, private = (
            {"type": "click", "token": d["token"]} for d in site.decisions(3).values()
        )
        settle(site, bench, bought("empty", "ann", items=[]), bought("early", "ann"))
    with Bench(site) as bench:
        settle(
            site,
            bench,
            *(ann, bob | {"user_agent": GOOGLEBOT}, private, ann, bought("early", "ann")),
            *(bought("robot's", "bob"), bought("private", "private-id", consent=False)),
        )
        assert bench.metric("notices_filtered_total", reason="crawler") == 1
    assert net_sales(charges(site)) == {("0", False): 3_500_000}
    assert site.spend() == {"dairy": (1_000_000, 2)}
    settings = site.settings
    assert b'"empty"' in in_kafka(site, settings.dead_topic)
    assert b"private-id" not in in_kafka(site, settings.decisions_topic, settings.charges_topic)
    kept = in_redis(site.store)
    assert "private-id" not in repr(kept) and sum(b":shopper:" in key for key in kept) == 2
    assert site.run("ledger", "verify").status == 0


def test_the_trainer_learns_from_live_notices_and_its_plan_carries_the_rates(site):
    site.load(DAIRY)
    products = ["milk", "cheese"]
    site.send([event(n, n, attrs={}, user=f"u{n}", products=[products[n % 2]]) for n in range(200)])
    with Bench(site) as bench:
        bench.serve(200)
        won = list(site.decisions(200).values())
        clicked = [each for each in won if each["product"] == "milk"][:40]
        settle(
            site,
            bench,
            *(("impression", each["token"]) for each in won),
            *(("click", each["token"]) for each in clicked),
            *(bought(each["id"], f"u{each['id']}") for each in clicked),
        )
        site.send([event(f"later-{n}", 1200 + n) for n in range(3)])  # a sale needs time to come
        bench.serve(3)
    for _ in range(2):  # the second has only the experience that the first saved
        assert "published plan" in site.run("train", "--once").out
        rates = read_plan(site.store, read_snapshot(site.store).plan_version).rates
        keys = np.array([ad_key("dairy", each) for each in products])
        milk, cheese = rates.ad_click.of(keys)[:, MEAN]
        assert milk > 2 * cheese
        assert keys[0] in rates.ad_sales.keys
