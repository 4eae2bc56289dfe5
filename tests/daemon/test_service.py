"""The worker as a process, through the commands that an operator uses."""

import json
import signal
from collections import Counter
from pathlib import Path

import pytest

from adalloc.broker.scan import scan
from adalloc.engine.outcomes import RECENT
from adalloc.local.processes import free_port
from adalloc.model.campaign import Campaign
from tests.support.events import HOUR, bidding, event
from tests.support.long import first_and_long
from tests.support.site import eventually, scrape
from tests.support.topics import CLIENTS

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize("client", first_and_long("confluent", CLIENTS))
def test_a_log_fed_and_served_is_decided_as_replay_decides_it(make_site, tmp_path, client):
    site = make_site(kafka_client=client, allocator="weighted-balance")
    campaigns, log, out = EXAMPLES / "campaigns.csv", EXAMPLES / "events.jsonl", tmp_path / "d"
    assert site.run("campaigns", "load", campaigns).status == 0
    assert "2,000 records" in site.run("feed", log).out
    worker = site.serve()
    live = site.decisions(2000)

    site.run(
        "replay", "--campaigns", campaigns, "--events", log, "--decisions", out, "--no-optimum"
    )
    for expected in map(json.loads, out.read_text().splitlines()):
        assert expected.items() <= live[expected["id"]].items()
    spent = Counter()
    for decision in live.values():
        spent[decision["campaign"]] += decision["price_micros"]
    totals = {each["id"]: each["total_spend_micros"] for each in site.status()["campaigns"]}
    assert +Counter(totals) == +spent
    assert "agrees with 2,000 decisions" in site.run("ledger", "verify").out

    shown = scrape(worker)
    assert shown["adalloc_events_total"] == 2000
    served = sum(each["campaign"] is not None for each in live.values())
    assert shown["adalloc_decisions_total", "served"] == served
    assert shown["adalloc_campaign_total_spend_micros", "travel"] == spent["travel"]
    assert shown["adalloc_campaign_daily_budget_micros", "travel"] == 8_000_000
    assert eventually(lambda: scrape(worker).get(("adalloc_consumer_lag_records", "0")) == 0)
    assert worker.get("/healthz")[0] == 200
    assert worker.stop() == 0
    assert f"through {client}" in worker.output()
    assert len(site.published()) == 2000


def test_it_waits_for_campaigns_and_takes_up_changes_without_a_restart(site):
    worker = site.start("serve", allocator="greedy")
    assert eventually(lambda: "campaigns load" in worker.get("/readyz")[1])
    site.send(bidding(3, {"a": 1}))
    site.load(Campaign(id="a", daily_budget_micros=2_000_000))
    assert [each["campaign"] for each in site.decisions(3).values()] == ["a", "a", None]

    site.load(Campaign(id="b"), Campaign(id="a", daily_budget_micros=3_000_000))
    site.send(bidding(2, {"a": 9, "b": 1, "nobody": 5}, first=3, second=HOUR))
    assert site.decisions(5)["e4"]["campaign"] == "b"
    assert scrape(worker)["adalloc_unknown_bids_total"] == 2

    assert "published plan 1" in site.run("train", "--once").out
    assert eventually(lambda: scrape(worker)["adalloc_plan_version"] == 1)


def test_sigterm_finishes_the_batch_in_hand(site):
    site.load(Campaign(id="a"))
    worker = site.serve(batch_size=50)
    site.send(bidding(20_000, {"a": 0.001}))
    eventually(lambda: site.spend()["a"][1])
    worker.child.send_signal(signal.SIGTERM)
    assert worker.child.wait(60) == 0
    assert len(site.published()) == site.spend()["a"][1]
    with site.store.redis() as client:
        assert not client.exists(site.store.key("backlog:0"))


def test_it_stops_when_most_of_the_stream_is_invalid(site):
    def dead_letters():
        found = scan(site.broker, site.settings.dead_topic)
        return [value for each in found for value in each.values]

    bad = [b"<xml%d/>" % at for at in range(2 * RECENT)]
    site.load(Campaign(id="a"))
    site.send([*bad, event("last", bids={"a": 1})])
    worker = site.start("serve")
    assert worker.child.wait(120) == 1
    assert "records are invalid" in worker.output()
    assert "Traceback" not in worker.output()
    assert len(dead_letters()) < RECENT

    site.serve(max_invalid_share=1)
    assert site.decisions(1)["last"]["campaign"] == "a"
    eventually(lambda: set(dead_letters()) == set(bad))  # they may trail the decision


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ({"redis_url": "redis://:hunter2@127.0.0.1:{}"}, "Redis at 127.0.0.1:{}"),
        ({"kafka_bootstrap": "127.0.0.1:{}"}, "Kafka at 127.0.0.1:{}"),
        ({"kafka_bootstrap": "127.0.0.1:{}", "kafka_client": "kafka-python"}, "Kafka at"),
        ({"allocator": "gready"}, "no allocator 'gready'"),
    ],
)
def test_a_bad_start_gives_one_line_and_fails(site, setting, named):
    port = free_port()
    worker = site.start("serve", **{name: text.format(port) for name, text in setting.items()})
    assert worker.child.wait(60) == 1
    (line,) = worker.output().splitlines()
    assert named.format(port) in line
    assert "hunter2" not in line
