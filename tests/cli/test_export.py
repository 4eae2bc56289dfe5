import json
import random
import sqlite3
import time
from datetime import datetime

import pytest

from adalloc.model.campaign import Campaign
from tests.support.bench import Bench
from tests.support.commands import adalloc
from tests.support.events import DAY, MIDNIGHT, bidding, event
from tests.support.notices import notify, serve_notices
from tests.support.topics import delete_before


def exported(site, *arguments, **settings):
    done = site.run("export", *arguments, **settings)
    assert done.status == 0, done.err
    return [json.loads(line) for line in done.out.splitlines()]


def replayed(folder, log, *arguments):
    """The ids that a replay of the log decides."""
    campaigns, decisions = folder / "campaigns.csv", folder / "decisions.jsonl"
    campaigns.write_text("id,cpm\nshoes,5\n")
    files = "--campaigns", campaigns, "--events", log, "--decisions", decisions
    done = adalloc("replay", *files, "--allocator", "greedy", "--no-optimum", *arguments)
    assert (done.status, done.err) == (0, "")
    return [json.loads(line)["id"] for line in decisions.read_text().splitlines()]


@pytest.mark.parametrize("client", ["confluent", "kafka-python"])
def test_shuffled_partitions_come_out_in_order_of_event_time(site, client):
    site.make_topics(partitions=3)
    events = bidding(600, {"shoes": 0.001})
    site.send(random.Random(1).sample(events, len(events)))
    assert exported(site, kafka_client=client) == events


def test_the_range_has_its_start_and_not_its_end_however_they_are_written(site):
    seconds = {"before": -0.001, "first": 0, "last": DAY - 0.001, "after": DAY}
    site.send([event(name, second) for name, second in seconds.items()])
    for start, end in [
        ("2026-03-04", "2026-03-05"),
        ("2026-03-04T01:00:00+01:00", "2026-03-05 00:00"),
        (MIDNIGHT, 1000 * (MIDNIGHT + DAY)),
    ]:
        found = exported(site, "--from", start, "--to", end)
        assert [each["id"] for each in found] == ["first", "last"]


def test_an_event_with_no_time_gets_its_records_and_keeps_its_other_fields(site):
    before = time.time()
    site.send([b'{\r\n "id": "a",\n "ts": null,\n "own": {"n": 1.10,\n "text": "x\\ny"}}\n'])
    [found] = exported(site)
    assert before - 1 <= datetime.fromisoformat(found.pop("ts")).timestamp() <= time.time()
    assert found == {"id": "a", "own": {"n": 1.1, "text": "x\ny"}}


def test_invalid_records_are_counted_and_left_out(site):
    site.send([event("a"), b"{broken", None, b"\xff", event("b", DAY)])
    done = site.run("export", "--to", "2026-03-05")
    assert [json.loads(line) for line in done.out.splitlines()] == [event("a")]
    assert "exported 1 records; 1 are outside" in done.err
    assert "skipped 3 invalid records of the topic, as at partition 0 offset 1" in done.err


def test_plain_and_compressed_logs_replay(site, tmp_path):
    now = int(time.time()) - MIDNIGHT  # which is when the untimed event will be dated
    site.send([*bidding(3, {"shoes": 0.001}, second=now), {"id": "untimed"}])
    for name, magic in [("a.jsonl", b"{"), ("a.jsonl.gz", b"\x1f\x8b"), ("a.ZST", b"\x28\xb5")]:
        assert exported(site, tmp_path / name) == []
        assert (tmp_path / name).read_bytes().startswith(magic)
        assert sorted(replayed(tmp_path, tmp_path / name)) == ["e0", "e1", "e2", "untimed"]


def test_a_bid_request_is_written_once_and_replays(site, tmp_path):
    imps = [{"id": 1}, {"id": 2}]
    site.send([{"id": "r2", "imp": imps, "ext": {"ts": 2}}, {"id": "r1", "imp": imps, "ts": 1}])
    log = tmp_path / "requests.jsonl"
    exported(site, log, input_format="openrtb")
    assert len(log.read_text().splitlines()) == 2
    assert replayed(tmp_path, log, "--input-format", "openrtb") == ["r1:1", "r1:2", "r2:1", "r2:2"]


def test_an_empty_range_says_what_there_is_and_leaves_the_old_file(site, tmp_path):
    log = tmp_path / "day.jsonl.gz"
    log.write_text("old")
    assert "has no topic" in site.run("export", log).err
    site.send([event("a"), event("b", 60)])
    done = site.run("export", "--from", "2027-01-01", log)
    assert done.status == 1
    assert "run from 2026-03-04T00:00:00.000Z to 2026-03-04T00:01:00.000Z" in done.err
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(log, "old")]


def test_a_range_that_starts_before_what_retention_has_left_is_flagged(apache, site):
    site.send([event("gone"), event("a", 60), event("b", 120)])
    delete_before(site.broker, site.settings.impressions_topic, 1)
    assert "retention may have" in site.run("export", "--from", MIDNIGHT).err
    assert "retention may have" not in site.run("export", "--from", MIDNIGHT + 60).err


def test_a_full_disk_is_a_plain_error(site, monkeypatch):
    cramped = sqlite3.connect("")
    cramped.execute("PRAGMA max_page_count = 2")
    monkeypatch.setattr(sqlite3, "connect", lambda _: cramped)
    site.send(bidding(500, {"shoes": 0.001}))
    done = site.run("export")
    assert done.status == 1
    assert "disk is full. Set TMPDIR" in done.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--from", "yesterday"], "--from 'yesterday' is not a time"),
        (["--to", "04/03/2026"], "--to '04/03/2026' is not a time"),
        (["--from", "2026-03-04", "--to", "2026-03-04"], "--to must be later"),
        (["day.csv.gz"], "export writes .jsonl"),
        (["no/such/folder.jsonl"], "cannot write"),
    ],
)
def test_a_wrong_argument_is_named(site, arguments, message):
    done = site.run("export", *arguments)
    assert done.status == 1
    assert message in done.err


def test_notices_become_outcomes_that_a_replay_bills_alike(site, tmp_path):
    site.load(Campaign(id="a", billing="impression"), Campaign(id="b"))
    site.send([*bidding(4, {"a": 0.001}), event("plain", 9, bids={"b": 0.002})])
    with Bench(site) as bench:
        bench.serve(5)
        token = {name: each.get("token") for name, each in site.decisions(5).items()}
        kinds = ("impression", "e0"), ("impression", "e1"), ("click", "e1"), ("cancel", "e2")
        notify(site, *((kind, token[name]) for kind, name in kinds))
        serve_notices(bench, 4)
    log = exported(site)
    outcomes = [each.get("outcome") for each in log]
    assert all(0 < each.pop("after") < 600 for each in outcomes[:2])
    unseen = {"shown": False, "campaign": "a"}
    assert outcomes == [
        {"campaign": "a"},
        {"clicked": ["a"], "campaign": "a"},
        unseen,
        unseen,
        None,
    ]

    files = tmp_path / "campaigns.csv", tmp_path / "log.jsonl"
    site.run("campaigns", "export", files[0])
    site.run("export", files[1])
    flags = "--campaigns", files[0], "--events", files[1], "--allocator", "greedy", "--json"
    (run,) = adalloc("replay", *flags).json["runs"]
    assert {
        c["id"]: (c["spend_micros"], c["impressions"]) for c in run["campaigns"]
    } == site.spend()
