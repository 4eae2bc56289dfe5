"""Notices through a real worker and broker."""

from contextlib import closing

import pytest
from kafka import KafkaAdminClient

from adalloc.broker import expiry
from adalloc.broker.scan import scan
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.model.campaign import Campaign
from adalloc.model.counters import Billing
from adalloc.model.ledger import BILLING
from adalloc.model.periods import HOUR
from tests.support.bench import Bench
from tests.support.events import DAY, bidding
from tests.support.long import first_and_long
from tests.support.notices import charges, notify, serve_notices
from tests.support.site import eventually
from tests.support.topics import CLIENTS

BIDS = {"a": 0.001}
A = Campaign(id="a", billing="impression")


def open_holds(site):
    (row,) = read_snapshot(site.store, [BILLING]).ledger.tables[BILLING]
    return row[Billing.HELD_WINS] - row[Billing.RELEASED_WINS]


def tokens(site, bench, count):
    site.send(bidding(count, BIDS))
    bench.serve(count)
    return [each["token"] for each in site.decisions(count).values()]


def dead_letters(site):
    found = scan(site.broker, site.settings.dead_topic)
    return [dict(each.headers(at)) for each in found for at in range(len(each))]


def test_without_holds_no_topic_is_made_and_no_decision_has_a_token(site):
    site.load(Campaign(id="a"))
    site.send(bidding(2, BIDS))
    with Bench(site) as bench:
        bench.serve(2)
    assert not any(map(site.broker.partitions, site.settings.billing_topics))
    assert not any({"token", "billing"} & each.keys() for each in site.published())


@pytest.mark.parametrize("client", first_and_long("confluent", CLIENTS))
def test_real_workers_bill_each_notice_once_and_set_bad_ones_aside(make_site, client):
    site = make_site(kafka_client=client)
    site.load(A)
    site.serve()
    site.send(bidding(4, BIDS))
    first, second, third, _ = (each["token"] for each in site.decisions(4).values())
    forged = first[:5] + "AB"[first[5] == "A"] + first[6:]
    notify(
        site,
        ("click", second),
        ("impression", first),
        ("impression", second),
        ("impression", first),
    )
    notify(site, ("impression", forged), ("seen", first), b"<xml/>")
    notify(site, {"type": "impression", "token": third, "price_micros": 600})
    eventually(lambda: len(charges(site)) == 3 and len(dead_letters(site)) == 3)

    billed = [(c["id"], c["billed_micros"], c["impressions"], c["clicks"]) for c in charges(site)]
    assert billed == [("e1", 1000, 1, 1), ("e0", 1000, 1, 0), ("e2", 600, 1, 0)]
    assert site.spend() == {"a": (2600, 3)}
    letters = sorted(dead_letters(site), key=lambda each: each["offset"])
    assert {each["topic"].decode() for each in letters} == {site.settings.notices_topic}
    assert b"signature is wrong" in letters[0]["reason"]
    assert b"seen" in letters[1]["reason"]
    assert site.run("ledger", "verify").status == 0


@pytest.mark.usefixtures("apache")  # Tansu's end offsets lag behind its records
def test_holds_expire_with_no_traffic_but_not_before_waiting_notices_are_read(site, monkeypatch):
    site.load(A)
    with Bench(site) as bench:
        held = tokens(site, bench, 30)
    notify(site, *(("impression", each) for each in held[:20]))
    now = expiry.time.time_ns
    monkeypatch.setattr(expiry.time, "time_ns", lambda: now() + HOUR * 10**6)

    with Bench(site, batch_size=1) as bench:  # another worker, which reads slowly

        def has_expired():
            bench.watch.look(site.broker)
            counted, still_open = bench.metric("notices_total", outcome="counted"), open_holds(site)
            assert still_open == 30 - counted or (counted, still_open) == (20, 0)
            return not still_open

        bench.step_until(has_expired)


def test_a_token_is_too_old_after_a_day(site):
    site.load(A)
    with Bench(site) as bench:
        (token,) = tokens(site, bench, 1)
        site.send(bidding(20, {}, first=1, second=DAY + 3600))
        bench.serve(20)
        bench.step_until(lambda: bench.watch.look(site.broker) or not open_holds(site))
        notify(site, ("impression", token))
        serve_notices(bench, 1)
    assert b"too old" in dead_letters(site)[0]["reason"]
    assert site.spend() == {"a": (0, 0)}


def test_a_notices_topic_made_again_is_read_from_its_start_and_bills_nothing_twice(site):
    site.load(A)
    with Bench(site) as bench:
        held = tokens(site, bench, 6)
        notify(site, *(("impression", each) for each in held[:3]))
        serve_notices(bench, 3)
    topic = site.settings.notices_topic
    with closing(KafkaAdminClient(bootstrap_servers=site.settings.kafka_bootstrap)) as admin:
        admin.delete_topics([topic])
    eventually(lambda: not site.broker.partitions(topic))
    notify(site, *(("impression", each) for each in [held[5], *held[:5]]))
    with Bench(site) as bench:
        serve_notices(bench, 6)
    assert site.spend() == {"a": (6000, 6)}
    assert site.run("ledger", "verify").status == 0
