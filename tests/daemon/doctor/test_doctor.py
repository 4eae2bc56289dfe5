import json
from contextlib import closing
from pathlib import Path

import msgspec
import pytest
import redis

from adalloc.broker import confluent
from adalloc.ledger.redis.ledger import halt, overwrite, read_snapshot
from adalloc.local.processes import free_port
from adalloc.local.redis import LocalRedis
from adalloc.model.campaign import Campaign
from adalloc.model.decision import Decision
from adalloc.model.ledger import Ledger
from adalloc.model.periods import DAY, HOUR
from adalloc.model.progress import Position
from tests.support.events import MIDNIGHT, bidding, event

ROOT = Path(__file__).parents[3]


@pytest.fixture
def server(tmp_path):
    """A Redis of the test's own, set up as is advised."""
    with LocalRedis(tmp_path, ["--appendonly", "yes", "--appendfsync", "always"]) as started:
        yield started


@pytest.fixture
def admin(server):
    with redis.Redis.from_url(server.url) as client:
        yield client


@pytest.fixture
def clinic(make_site, server):
    """A deployment with nothing wrong."""
    site = make_site(redis_url=server.url, allocator="greedy")
    site.make_topics()
    site.load(Campaign(id="shoes"))
    return site


def troubles(site, **settings):
    """What is not ok, by check. The exit status must agree."""
    done = site.run("doctor", "--json", **settings)
    report = json.loads(done.out)
    found = [each for each in report["findings"] if each["level"] != "ok"]
    assert report["ok"] == (done.status == 0) == all(each["level"] != "fault" for each in found)
    assert all(each["remedy"] for each in found if each["level"] != "skipped")
    return {each["check"]: "{level}: {found}; {remedy}".format(**each) for each in found}


def set_clock(site, millis):
    position = {0: Position(next_offset=0, clock=millis)}
    assert overwrite(site.store, read_snapshot(site.store), Ledger(), position, {})


@pytest.mark.parametrize("client", ["confluent", "kafka-python"])
def test_a_sound_deployment_passes_every_check_of_the_manual(clinic, client):
    done = clinic.run("doctor", kafka_client=client)
    assert (done.status, done.err) == (0, "")
    manual = (
        (ROOT / "docs/reference/status.md").read_text().split("## The doctor")[1].split("\n## ")[0]
    )
    listed = [["ok", line.split("`")[1]] for line in manual.splitlines() if line.startswith("| `")]
    listed[listed.index(["ok", "replication"])][0] = "warning"  # there is only one broker
    assert [line.split()[:2] for line in done.out.splitlines() if line[0] != " "] == listed


def test_a_new_deployment_is_told_what_to_run_and_is_left_untouched(make_site, server, admin):
    site = make_site(redis_url=server.url)
    done = site.run("doctor")
    assert done.status == 1
    assert "run `adalloc topics create`" in done.out
    assert "run `adalloc campaigns load FILE`" in done.out
    assert done.err == "adalloc: faults found in: topics, campaigns\n"
    assert admin.dbsize() == 0
    assert not any(map(site.broker.partitions, site.settings.topics))


def test_both_servers_being_away_is_reported_without_the_password(site, monkeypatch):
    monkeypatch.setattr(confluent, "TIMEOUT_SECONDS", 0.5)
    away = f"127.0.0.1:{free_port()}"
    found = troubles(site, redis_url=f"redis://:hunter22@{away}", kafka_bootstrap=away)
    assert "hunter22" not in str(found)
    assert found.pop("redis").startswith(f"fault: cannot use Redis at {away}")
    assert found.pop("kafka").startswith(f"fault: cannot use Kafka at {away}")
    assert {text.split(":")[0] for text in found.values()} == {"skipped"}


def test_wrong_settings_are_faults(clinic):
    assert "no allocator 'best'" in troubles(clinic, allocator="best")["settings"]
    assert "one name" in troubles(clinic, dead_topic=clinic.settings.decisions_topic)["settings"]
    assert "SASL needs" in troubles(clinic, kafka_security_protocol="SASL_SSL")["kafka"]
    clash = {"charges_topic": clinic.settings.decisions_topic}
    assert "settings" not in troubles(clinic, **clash)
    clinic.load(Campaign(id="shoes", billing="click"))
    assert "one name" in troubles(clinic, **clash)["settings"]


@pytest.mark.parametrize(
    ("command", "check", "level", "words"),
    [
        ("CONFIG SET maxmemory-policy allkeys-lru", "durability", "fault", "noeviction"),
        ("CONFIG SET appendonly no", "durability", "warning", "appendonly yes"),
        ("CONFIG SET appendfsync everysec", "durability", "warning", "set appendfsync always"),
        ("ACL SETUSER default -config", "durability", "warning", "appendfsync is unchecked"),
        ("CONFIG SET maxmemory 1000", "writes", "fault", "(OOM); raise maxmemory"),
        ("REPLICAOF 127.0.0.1 {port}", "writes", "fault", "read-only replica"),
        ("CONFIG SET min-replicas-to-write 1", "writes", "fault", "bring a replica back"),
        ("ACL SETUSER default -info", "durability", "warning", "+info"),
        ("ACL SETUSER default -setrange", "permissions", "fault", "SETRANGE"),
    ],
)
def test_an_unsafe_redis_is_found(clinic, admin, command, check, level, words):
    admin.execute_command(*command.format(port=free_port()).split())
    found = troubles(clinic)
    assert found[check].startswith(level)
    assert words in found[check]
    assert "start Redis" not in str(found)


def test_campaigns_that_cannot_serve_are_a_warning(clinic):
    clinic.load(Campaign(id="shoes", status="paused"))
    assert troubles(clinic)["campaigns"].startswith("warning: 0 of 1")


def test_a_plan_that_is_missing_foreign_stale_held_or_damaged_is_found(clinic, admin):
    def plan(allocator="adaptive"):
        return troubles(clinic, allocator=allocator).get("plan", "ok")

    assert plan().startswith("warning: there is none")
    clinic.run("campaigns", "load", ROOT / "examples/campaigns.csv")
    clinic.run("train", "--once", "--history", ROOT / "examples/history.jsonl")
    assert plan() == "ok"
    assert plan("proportional").startswith("fault: plan 1 is for greedy")
    set_clock(clinic, 1000 * MIDNIGHT + 5 * HOUR)
    assert "start `adalloc train`" in plan()
    clinic.run("plans", "rollback", 1, "--hold", 5)
    assert "plans release" in plan()
    admin.set(clinic.store.key("plan:2"), "damaged")
    assert plan().startswith("fault")


def test_a_ledger_behind_the_decisions_is_a_fault_but_is_not_halted(clinic):
    decision = msgspec.json.encode(Decision("e1", "shoes", 5, partition=0, offset=7))
    with closing(clinic.broker.producer()) as producer:
        producer.send(clinic.settings.decisions_topic, ["e1"], [decision])
        producer.flush()
    assert "ledger rebuild" in troubles(clinic)["ledger"]
    assert read_snapshot(clinic.store).halted is None


def test_a_halt_and_a_clock_in_the_future_name_their_commands(clinic):
    set_clock(clinic, 1000 * MIDNIGHT + 50_000 * DAY)
    assert "ledger reset-clock" in troubles(clinic)["ledger"]
    halt(clinic.store, "the topic is new: run `adalloc ledger reposition`")
    assert troubles(clinic)["ledger"].endswith("is new; run `adalloc ledger reposition`")


def test_unread_records_and_bad_input_are_found_and_stay_text(clinic):
    for each in bidding(3, {"sh\noes": 0.001}):
        clinic.send([each])  # the local broker's end offset lags within a batch
    assert "3 records are waiting, with no commit" in troubles(clinic)["workers"]
    assert "1 unknown campaigns, like sh\\noes" in clinic.run("doctor").out


def test_a_targeted_attribute_that_the_latest_events_lack_is_named(clinic):
    clinic.load(Campaign(id="shoes", cpm_micros=1, targeting={"include": {"country": ["DE"]}}))
    clinic.send([event("e1", attrs={"Country": "DE"})])
    assert "did you mean 'Country'?" in troubles(clinic)["events"]


def test_dead_letters_that_kafka_refused_are_a_fault(clinic, admin):
    admin.hset(clinic.store.key("unsent-dead-letters"), "digest", "letter")
    assert troubles(clinic)["serving"].startswith("fault: 1 dead letters")


def test_invalid_records_are_a_warning_until_they_would_stop_a_worker(clinic):
    clinic.send([*bidding(9, {"shoes": 0.001}), b"junk"])
    assert troubles(clinic)["events"].startswith("warning: 1 of the latest 10")
    assert troubles(clinic, input_format="openrtb")["events"].startswith("fault")
