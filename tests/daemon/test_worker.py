"""What one worker does with each kind of record."""

import json
from datetime import timedelta

import pytest

from adalloc.allocators import ALLOCATORS
from adalloc.broker.scan import scan
from adalloc.engine.commit import DAYS_KEPT
from adalloc.ledger.redis import sample
from adalloc.ledger.redis.ledger import read_snapshot, read_whole
from adalloc.ledger.redis.plans import publish
from adalloc.local.synthetic.logs import FIRST_DAY, day_of_records
from adalloc.local.synthetic.market import Market
from adalloc.model.campaign import Campaign
from adalloc.model.event import MAX_BIDS, MAX_RECORD_BYTES
from tests.support.bench import Bench
from tests.support.events import DAY, HOUR, bidding, event, outcomes, replayed

A = Campaign(id="a", daily_impressions=2)
BIDS = {"a": 0.001}


def served(site, events, **given):
    """The outcomes in the order sent. By default no pacing holds a campaign back."""
    site.send(events)
    with Bench(site, **{"allocator": "greedy"} | given) as bench:
        bench.serve(len(events))
    decisions = site.decisions(1)
    return outcomes(decisions[each["id"]] for each in events)


@pytest.mark.parametrize("allocator", ALLOCATORS)
def test_one_worker_and_replay_decide_alike_given_the_same_plans(site, allocator):
    market = Market(seed=3, campaigns=12, events=3000)
    campaigns = market.campaigns()
    history, today = (
        [json.loads(each) for part in day_of_records(market, day) for each in part]
        for day in (FIRST_DAY - timedelta(1), FIRST_DAY)
    )
    today, plan_of = today[:120], {}

    def note_plan(_, run, part, __):
        plan_of.update(dict.fromkeys(part.arrivals.ids, run.engine.plan))

    expected, _ = replayed(campaigns, today, allocator, history, also=note_plan)
    site.load(*campaigns)
    version, plan, waiting = 0, None, []
    with Bench(site, allocator=allocator, batch_size=7) as bench:
        for each in [*today, None]:
            if waiting and (each is None or plan_of[each["id"]] is not plan):
                site.send(waiting)
                bench.serve(len(waiting))
                waiting = []
            if each and plan_of[each["id"]] is not plan:
                plan = plan_of[each["id"]]
                version = publish(site.store, plan, version).version
                bench.worker.finish()
            waiting.append(each)
    live = site.decisions(len(today))
    assert [live[each["id"]]["campaign"] for each in expected] == [e["campaign"] for e in expected]
    assert len({each["campaign"] for each in expected}) > 3


def test_a_batch_takes_one_round_trip_to_redis(site):
    site.load(Campaign(id="a", daily_budget_micros=10**9, total_impressions=10**6))
    site.send(bidding(1000, BIDS))
    with Bench(site, batch_size=10) as bench:
        bench.serve(50)
        assert "published" in site.run("train", "--once").out
        bench.step_until(lambda: bench.metric("events_total") >= 100)
        trips, batches = bench.store.round_trips, bench.metric("batch_seconds_count")
        bench.step_until(lambda: bench.metric("events_total") >= 600)
        assert bench.store.round_trips - trips == bench.metric("batch_seconds_count") - batches
        assert bench.store.round_trips - trips >= 50


def test_an_invalid_record_is_set_aside_with_its_bytes_origin_and_reason(site):
    def bid(text):
        return b'{"id":"x","ts":1772582400,"bids":{"a":%s}}' % text

    bad = [
        *map(bid, (b"NaN", b"Infinity", b"-1", b"1e30")),
        *(None, b"", b"\xff\xfe", b"[]", b'{"ts":1772582400}'),
        json.dumps(event("x" * 257)).encode(),
        json.dumps(event("x", bids={str(at): 1 for at in range(MAX_BIDS + 1)})).encode(),
        b'{"id":"x","ts":1772582400,"z":' + b"[" * 5000 + b"]" * 5000 + b"}",
        json.dumps(event("x", padding="." * MAX_RECORD_BYTES)).encode(),
    ]
    site.load(A)
    site.send([event("before", bids=BIDS), *bad, event("after", bids=BIDS)])
    with Bench(site, kafka_client="kafka-python", allocator="greedy") as bench:
        bench.serve(len(bad) + 2)
        letters = [
            m for each in scan(bench.broker, site.settings.dead_topic) for m in each.messages
        ]
    assert outcomes(site.published()) == ["a", "a"]
    assert [each.value or b"" for each in letters] == [each or b"" for each in bad]
    for offset, letter in enumerate(letters, start=1):
        headers = {name: value.decode() for name, value in letter.headers}
        assert headers.pop("reason")
        topic = site.settings.impressions_topic
        assert headers == {"topic": topic, "partition": "0", "offset": str(offset)}


def test_an_event_without_a_time_takes_its_records(site):
    site.load(A)
    assert served(site, [{"id": "e", "bids": BIDS}]) == ["a"]
    (records,) = scan(site.broker, site.settings.impressions_topic)
    assert site.published()[0]["ts"] == records.time(0)


def test_a_repeat_is_charged_once_even_by_the_next_owner(site):
    site.load(Campaign(id="a"))
    events = bidding(5, BIDS)
    assert served(site, events + events[:2]) == ["a"] * 7
    served(site, events[1:4] + bidding(1, BIDS, first=5))
    assert site.spend() == {"a": (6000, 6)}
    assert len({each["offset"] for each in site.published()}) == 6


def test_the_window_of_repeats_is_bounded(site):
    site.load(Campaign(id="a"))
    served(site, bidding(200, BIDS), duplicate_window=20, batch_size=10)
    with site.store.redis() as client:
        assert 2 <= client.llen(site.store.key("recent:0")) <= 4


def test_a_late_event_is_charged_to_its_own_day_until_that_closes(site):
    site.load(A)
    events = [
        event("first", 23 * HOUR, bids=BIDS),
        *bidding(3, BIDS, second=DAY + HOUR),
        event("late", 22 * HOUR, bids=BIDS),
        event("no room", 22 * HOUR, bids=BIDS),
        *bidding(3, BIDS, first=3, second=2 * DAY + HOUR),
        event("too late", 22 * HOUR, bids=BIDS),
    ]
    day = ["a", "a", "limit_reached"]
    assert served(site, events) == ["a", *day, "a", "limit_reached", *day, "late"]
    assert site.decisions(1)["late"]["day"] == "2026-03-04"


def test_one_event_dated_far_ahead_moves_no_clock_and_spends_nothing(site):
    site.load(A)
    assert served(site, bidding(2, {})) == ["no_candidates"] * 2
    assert served(site, [event("tomorrow", DAY, bids=BIDS)]) == ["future"]
    assert served(site, [event("next year", 365 * DAY, bids=BIDS)]) == ["future"]
    assert served(site, bidding(1, BIDS, first=2, second=60)) == ["a"]
    assert site.status()["time"].startswith("2026-03-04T00:01")
    assert set(read_whole(site.store)[0].ledger.tables) == {"total", "day:2026-03-04"}


def test_old_days_leave_redis_and_totals_stay(site):
    site.load(Campaign(id="a", total_impressions=1000))
    days = DAYS_KEPT + 10
    served(site, bidding(8 * days, BIDS, every=3 * HOUR), batch_size=16)
    tables = read_whole(site.store)[0].ledger.tables
    assert len(tables) == DAYS_KEPT + 1
    assert tables["total"].tolist() == [[8000 * days, 8 * days]]
    assert site.run("ledger", "verify").status == 0

    site.run("ledger", "reset-clock")
    assert served(site, bidding(3, BIDS, first=9000)) == ["late"] * 3


def test_resetting_the_clock_lets_serving_resume_after_a_run_of_wrong_dates(site):
    site.load(A)
    served(site, bidding(20, BIDS, second=100 * DAY))
    assert served(site, bidding(2, BIDS, first=20)) == ["late"] * 2
    assert site.run("ledger", "reset-clock").status == 0
    assert served(site, bidding(2, BIDS, first=22)) == ["a"] * 2


def test_a_frequency_cap_survives_a_restart_and_stores_no_user_id(site):
    site.load(Campaign(id="a", frequency_cap=2))
    views = [event(at, at, bids=BIDS, user="alice@example.com") for at in range(4)]
    assert served(site, views[:1]) == ["a"]
    assert served(site, views[1:]) == ["a", "frequency_cap", "frequency_cap"]
    with site.store.redis() as client:
        keys = list(client.scan_iter(f"{site.store.prefix}*"))
        (counter,) = (key for key in keys if b":users:" in key)
        assert 0 < client.ttl(counter) < 4 * DAY
        sampled = [m for key in keys if b":sample:" in key for m in client.zrange(key, 0, -1)]
        assert len(sampled) == 4
        assert not any(b"alice" in each for each in [*keys, *sampled, *map(client.dump, keys)])


def test_a_number_beyond_64_bits_is_served_and_sampled(site):
    site.load(Campaign(id="a", cpm_micros=2_000_000))
    attrs = {"hash": 2**70, "list": [-(2**70), "x"]}
    assert served(site, [{"id": "e", "ts": 20260304081500120999999, "attrs": attrs}]) == ["a"]
    (bucket,) = sample.read_counts(site.store)
    (kept,) = sample.read_bucket(site.store, bucket).events
    assert kept.attrs == {"hash": str(2**70), "list": (str(-(2**70)), "x")}


def test_each_imp_of_a_bid_request_is_decided_and_audited(site):
    site.load(Campaign(id="a", cpm_micros=2_000_000))
    imps = [{"id": "1", "bidfloor": 1.5}, {"id": "2", "bidfloor": 2.5}, {"id": "3"}]
    site.send([{"id": "request", "imp": imps}])
    with Bench(site, input_format="openrtb") as bench:
        bench.serve(3)
    assert outcomes(site.published()) == ["a", "below_floor", "a"]
    assert site.run("ledger", "verify", "--json").json["decisions"] == 3


def test_deployments_share_a_redis_by_namespace_each_in_one_hash_slot(make_site):
    first, second = make_site(), make_site()
    for site in (first, second):
        site.load(A)
    assert served(first, bidding(3, BIDS)) == ["a", "a", "limit_reached"]
    assert served(second, bidding(1, BIDS)) == ["a"]
    assert read_snapshot(second.store).positions[0].next_offset == 1
    with first.store.redis() as client:
        keys = list(client.scan_iter(f"*{first.settings.namespace}*"))
    assert keys
    assert all(key.startswith(b"{%s}:" % first.settings.namespace.encode()) for key in keys)


def test_the_next_batch_is_read_while_redis_commits(site):
    site.load(Campaign(id="a", daily_budget_micros=10**9))
    site.send(bidding(100, BIDS))
    with Bench(site, batch_size=10) as bench:
        bench.step_until(lambda: bench.metric("events_total") >= 30)
        assert bench.worker.owned._backlog.ready >= 10
        bench.serve(100 - bench.metric("events_total"))
    assert len(site.decisions(100)) == 100


def test_a_batch_is_published_though_reading_ahead_fails(site, monkeypatch):
    site.load(Campaign(id="a", daily_budget_micros=10**9))
    site.send(bidding(100, BIDS))
    with Bench(site, batch_size=10) as bench:
        bench.step_until(lambda: bench.metric("events_total") >= 30)
        served, owned = bench.metric("events_total"), bench.worker.owned
        monkeypatch.setattr(owned, "poll", lambda may_wait: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            owned.serve()
        owned.flush()
        assert bench.metric("events_total") == served + 10 == len(site.decisions(served + 10))
