"""State that an earlier release stored must open whole. Never make its JSON files again."""

import json
from base64 import b64decode
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest

from adalloc.engine.billing.expected import open_holds
from adalloc.errors import AdallocError
from adalloc.ledger.redis import plans, upgrade
from adalloc.ledger.redis.campaigns import edit_campaigns, read_document
from adalloc.ledger.redis.commit import RedisLedger
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.expected import read_expected
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.ledger.redis.records import campaign_fields
from adalloc.ledger.redis.rules import StoredRules
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import BILLING, TOTAL
from adalloc.settings import load_settings
from tests.support.bench import Bench
from tests.support.events import DAY, HOUR, MIDNIGHT, bidding, event
from tests.support.ledgers import Process
from tests.support.notices import notify, serve_notices

# Commands that make its keys, with their arguments in base 64, and the records of its topics.
# A worker has served the records and died before publishing the last batch, of one event.
STORED = json.loads(Path(__file__).with_name("format-1.json").read_text())

# The second release's keys and tokens. `bidder` made 200 bids, of which 10 of the first 100 won.
# Then `capped`, with a cap of 1, won for three users, and only the first one's notice has come.
HOLDS = json.loads(Path(__file__).with_name("holds-1.json").read_text())


def restore(store, keys):
    with store.redis() as client:
        for command, key, *arguments in keys:
            client.execute_command(command, store.key(key), *map(b64decode, arguments))


@pytest.fixture
def upgraded(site):
    restore(site.store, STORED["keys"])
    site.send([record.encode() for record in STORED["impressions"]])
    site.broker.ensure_topics(site.settings.topics)
    producer = site.broker.producer()
    for record in STORED["decisions"]:
        producer.send(site.settings.decisions_topic, [json.loads(record)["id"]], [record.encode()])
    producer.flush()
    producer.close()
    return site


def test_a_worker_serves_on_from_format_1(upgraded):
    assert upgraded.spend() == {"shoes": (3_000_000, 3), "capped": (500_000, 1)}
    later = [
        json.loads(STORED["impressions"][0]),  # a repeat
        event("seen", HOUR, bids={"capped": 0.5}, user="u1"),
        event("too-dear", HOUR, bids={"shoes": 6.6}),  # for what the advertiser has left
        event("fits", HOUR, bids={"shoes": 6.5}),
    ]
    upgraded.send(later)
    with Bench(upgraded) as bench:
        bench.serve(len(later))
        assert bench.worker.rules.engine.plan.version == 1
    decided = {name: each.get("reason") for name, each in upgraded.decisions(7).items()}
    assert decided == dict.fromkeys(["e0", "e1", "e2", "e3", "fits"]) | {
        "seen": "frequency_cap",
        "too-dear": "limit_reached",
    }
    assert "agrees with 7 decisions" in upgraded.run("ledger", "verify").out


def wins(process, user, first=0):
    """Whether the campaign with a cap of 1 wins an event in the period of the stored count."""
    process.serve("api-1", [event(f"{user}{first}", HOUR, bids={"capped": 0.5}, user=user)])
    return process.service.ledger.source("api-1").outboxes[-1].decoded()[0].campaign == "capped"


@pytest.fixture
def process(upgraded):
    rules = StoredRules(upgraded.settings, upgraded.store)
    return Process(
        SimpleNamespace(ledger=RedisLedger(upgraded.store), rules=lambda: rules), ["api-1"]
    )


def test_a_count_of_the_first_release_goes_on_from_where_it_stood(upgraded, process):
    edit_campaigns(
        upgraded.store, lambda all: [c.model_copy(update={"frequency_cap": 3}) for c in all]
    )
    assert [wins(process, "u1", at) for at in range(3)] == [True, True, False]


def test_its_counts_are_looked_for_only_while_one_can_be_left(upgraded, process):
    assert [wins(process, "u1", at) for at in range(2)] == [False, False]
    with upgraded.store.redis() as client:
        client.hincrby(upgraded.store.key("state"), "first_release_at", -(3 * DAY + HOUR) * 1000)
        process.catch_up()
        assert [wins(process, "u1", at) for at in range(2, 4)] == [True, False]
        assert len(client.keys(upgraded.store.key("views:*"))) == 1


def test_a_large_outbox_is_compressed_and_a_later_form_is_refused(upgraded, process):
    process.serve("api-1", bidding(1000, {"shoes": 0.001}, first=10))
    (outbox,) = process.service.ledger.source("api-1").outboxes
    with upgraded.store.redis() as client:
        (stored,) = client.lrange(key := upgraded.store.key("backlog:api-1"), 0, -1)
        assert len(outbox.ids()) == 1000 and len(stored) < len(outbox.decisions) / 3
        client.lset(key, 0, stored[:1] + b"\x03" + stored[2:])
    with pytest.raises(AdallocError, match="an outbox has format 3, which needs a newer adalloc"):
        process.service.ledger.source("api-1")


def test_a_campaign_of_format_1_goes_over_to_notices_with_its_spend(upgraded):
    def on_impressions(campaigns):
        return [each.model_copy(update={"billing": "impression"}) for each in campaigns]

    edit_campaigns(upgraded.store, on_impressions)
    upgraded.send([event(name, HOUR, bids={"shoes": 6.5}) for name in ("fits", "held-out")])
    with Bench(upgraded) as bench:
        bench.serve(2)
        decided = upgraded.decisions(6)
        assert decided["held-out"]["reason"] == "limit_reached"
        assert upgraded.spend()["shoes"] == (3_000_000, 3)
        notify(upgraded, ("impression", decided["fits"]["token"]))
        serve_notices(bench, 1)
    assert upgraded.spend()["shoes"] == (9_500_000, 4)
    assert upgraded.run("ledger", "verify").status == 0


def test_the_trainer_and_the_commands_read_format_1(upgraded):
    assert plans.read_plan(upgraded.store, 1).is_finite()
    assert upgraded.status()["ratio"] > 0
    assert "published plan 2" in upgraded.run("train", "--once").out
    assert "acme" in upgraded.run("campaigns", "export").out


def test_the_ledger_is_rebuilt_from_decisions_of_format_1(upgraded):
    with upgraded.store.redis() as client:
        client.delete(*client.keys(upgraded.store.key("*")))
    assert upgraded.run("ledger", "rebuild").status == 0
    totals = read_snapshot(upgraded.store, [TOTAL]).ledger.tables[TOTAL]
    assert sorted(totals[:, 0]) == [500_000, 2_000_000, 2_500_000]


def test_the_second_releases_tokens_holds_and_counts_are_honoured(open_store, redis_url):
    store = open_store(redis_url, namespace="second-release", allocator="greedy")
    restore(store, HOLDS["keys"])
    rules = StoredRules(load_settings(namespace="second-release", allocator="greedy"), store)
    process = Process(SimpleNamespace(ledger=RedisLedger(store), rules=lambda: rules), ["api-1"])

    def billed(user):
        charges = process.notify(("impression", rules.signer.verify(HOLDS["tokens"][user])))
        return [each.billed_micros for each in charges]

    assert (billed("billed"), billed("open")) == ([], [2000])
    process.service.expire_holds((MIDNIGHT + HOUR) * 1000)
    assert not open_holds(read_snapshot(store, [BILLING]).ledger.tables[BILLING]).any()

    # It did not count which bids won, so its 200 are no reason to take the win rate for nothing.
    assert read_expected(store, rules.engine.catalog, MIDNIGHT * 1000)[1].rates.show[1] == 1

    # Its holds do not say whose counts they took, so the counts stay.
    visits = [event(user, HOUR, bids={"capped": 0.002}, user=user) for user in HOLDS["tokens"]]
    hold = {"request": "r", "hold": True}
    bids = [event(at, HOUR, bids={"bidder": 0.001}, terms=hold) for at in range(20)]
    process.serve("api-1", visits + bids)
    decided = process.service.ledger.source("api-1").outboxes[-1].decoded()
    assert [each.reason for each in decided] == ["frequency_cap"] * 3 + [None] * 20
    assert (billed("late"), billed("late")) == ([2000], [])


@pytest.mark.parametrize("keys", [STORED["keys"], HOLDS["keys"]])
def test_the_upgrade_keeps_every_campaign_and_row_and_shuts_older_processes_out(site, keys):
    restore(site.store, keys)
    with site.store.redis() as client:
        old = upgrade.FirstFormat.model_validate_json(client.get(site.store.key("campaigns")))
        document = read_document(site.store)
        assert (document.accounts, document.version) == (old.accounts, old.version + 1)
        assert (document.catalog().limit == Catalog(old.campaigns).limit).all()
        assert [campaign_fields(c.id, c) for c in document.campaigns] == [
            campaign_fields(c.id, c) for c in old.campaigns
        ]
        assert client.hmget(site.store.key("state"), "format", "campaigns") == [
            b"2",
            b"%d" % document.version,
        ]
        with pytest.raises(ValueError, match="format"):
            upgrade.FirstFormat.model_validate_json(client.get(site.store.key("campaigns")))


@pytest.mark.parametrize(
    ("sign_of_life", "culprit"),
    [(("HINCRBY", "state", "commits", 1), "a worker"), (("SET", "lease:api-0", "x"), "an API")],
)
def test_the_upgrade_waits_for_older_processes_and_then_refuses(
    site, monkeypatch, sign_of_life, culprit
):
    restore(site.store, STORED["keys"])
    command, key, *arguments = sign_of_life
    with site.store.redis() as client:
        clock = SimpleNamespace(monotonic=count().__next__)
        clock.sleep = lambda _: client.execute_command(command, site.store.key(key), *arguments)
        monkeypatch.setattr(upgrade, "time", clock)
        with pytest.raises(AdallocError, match=f"{culprit}.* stop the older processes"):
            read_document(site.store)
        assert client.hget(site.store.key("state"), "format") == b"1"
        clock.sleep = lambda _: client.delete(site.store.key("lease:api-0"))
        assert read_document(site.store).campaigns


def test_a_later_format_is_refused(upgraded):
    with upgraded.store.redis() as client:
        client.hset(upgraded.store.key("state"), "format", 3)
    with pytest.raises(AdallocError, match="format 3, which needs a newer adalloc"):
        read_snapshot(Store(upgraded.settings))
