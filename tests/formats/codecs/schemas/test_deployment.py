"""Records with schemas on a real topic: served, diverted, held up, exported and examined."""

import json
import os
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from unittest import mock

import pytest

from adalloc.broker.scan import scan
from adalloc.model.campaign import Campaign
from tests.support.bench import Bench
from tests.support.guides import blocks, commands, parse
from tests.support.registry import FORMS, SERIALIZERS, shipped
from tests.support.site import eventually

MANUAL = Path(__file__).parents[4] / "docs/integrating/schemas.md"
STARTED = datetime.now(UTC).isoformat()  # near the timestamps that Kafka gives the records
SECRET = "s3cret-word"
UNKNOWN = [("__value_schema_id", b"\0\0\0\1\0")]


@pytest.fixture
def site(make_site, registry):
    site = make_site(schema_registry_url=registry.url)
    site.make_topics()
    site.load(Campaign(id="shoes", daily_budget_micros=10**6))
    return site


def view(name):
    return {"id": name, "ts": STARTED, "bids": {"shoes": 0.002}}


def send(site, records):
    with closing(site.broker.producer()) as producer:
        for value, headers in records:
            producer.send_one(site.settings.impressions_topic, b"key", value, headers)
        producer.flush()


def in_every_format(writer):
    return [writer(kind, form)(view(f"{kind}-{form}")) for kind in SERIALIZERS for form in FORMS]


def test_every_format_is_served_and_an_unknown_schema_is_a_dead_letter(site, writer, client):
    send(site, [(b"\2a", UNKNOWN), *in_every_format(writer)])
    with Bench(site, kafka_client=client) as bench:
        bench.serve(7)
    assert [each["campaign"] for each in site.decisions(6).values()] == ["shoes"] * 6
    [dead] = scan(site.broker, site.settings.dead_topic)
    headers = list(dead.headers(0))
    assert dead.values == [b"\2a"] and UNKNOWN[0] in headers
    assert b"schema 256: the registry does not have it" in dict(headers).values()


def test_an_outage_loses_nothing_and_shows_no_secret(site, registry, writer):
    send(site, [(json.dumps(view("plain")).encode(), []), *in_every_format(writer)])
    registry.asked.clear()
    registry.interfere = lambda ask: (503, {"message": f"busy, {ask.headers['Authorization']}"})
    worker = site.start("serve", schema_registry_token=SECRET, log_level="debug")
    eventually(lambda: len(registry.asked) >= 2)
    assert not worker.is_ready() and not site.published()
    registry.interfere = lambda _: None
    assert len(site.decisions(7)) == 7
    eventually(worker.is_ready)
    assert site.spend()["shoes"] == (14_000, 7)
    assert not list(scan(site.broker, site.settings.dead_topic))
    log = "".join(each.read_text() for each in site.folder.glob("*.log"))
    assert f"schema registry at {registry.url}: HTTP 503" in log and SECRET not in log


def test_an_export_is_json_that_replays_with_no_registry(site, registry, writer, tmp_path):
    untimed = writer("protobuf")({"id": "untimed", "bids": {"shoes": 0.002}})
    send(site, [*in_every_format(writer), untimed])
    done = site.run("export", log := tmp_path / "log.jsonl")
    assert "exported 7 records" in done.err
    registry.interfere = lambda _: (503, b"")
    failed = site.run("export", tmp_path / "other.jsonl")
    assert failed.status == 1 and "schema registry" in failed.err
    assert not (tmp_path / "other.jsonl").exists()
    (campaigns := tmp_path / "campaigns.csv").write_text("id,daily_budget\nshoes,1\n")
    arguments = "--campaigns", campaigns, "--events", log, "--allocator", "greedy", "--json"
    assert site.run("replay", *arguments).json["runs"][0]["revenue_micros"] == 14_000


def test_doctor_examines_the_registry_and_the_rules(site, registry, writer):
    def findings(check, **settings):
        found = json.loads(site.run("doctor", "--json", **settings).out)["findings"]
        return [(each["level"], each["found"]) for each in found if each["check"] == check]

    send(site, in_every_format(writer))
    assert findings("events") == [("ok", "the latest 6 records are valid")]
    [(level, found)] = findings("events", schema_fields="user=usr")
    assert level == "warning" and "user=usr" in found
    assert findings("registry")[0][0] == "ok"
    assert findings("registry", schema_registry_url="") == []
    registry.interfere = lambda _: (401, b"")
    [(level, found)] = findings("registry")
    assert level == "fault" and "credentials" in found


def test_the_manuals_producer_and_commands_work(site, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("event.avsc").write_text(shipped("event.avsc"))
    [program] = blocks(MANUAL, "python")
    with mock.patch.dict(os.environ, site.environment()):
        exec(program, {})
    assert json.loads(site.run("export").out)["bids"] == {"shoes": 0.0021}
    for first, *rest in commands(MANUAL):
        if first == "adalloc":
            parse(rest)
