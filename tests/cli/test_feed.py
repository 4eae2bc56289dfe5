"""`feed` says what the workers will refuse, and what it did about the topic."""

import json
import time
from collections import Counter

import pytest

from adalloc.daemon.feed import key_of
from adalloc.model.campaign import Campaign
from tests.support.bench import Bench
from tests.support.events import DAY, HOUR, MIDNIGHT, bidding, records


def day(number, count=20, first=0):
    return bidding(count, {"a": 0.001}, first=1000 * number + first, second=number * DAY)


def feed(site, events, *options, **settings):
    done = site.run("feed", "-", *options, stdin=b"\n".join(records(events)), **settings)
    assert (done.status, f"Sent {len(events)} records" in done.out) == (0, True), done.err
    return done.err


def serve(site, count, partitions=2):
    with Bench(site, range(partitions)) as bench:
        bench.serve(count)


def refused(site):
    return Counter(each["reason"] for each in site.published() if not each["campaign"])


@pytest.fixture
def site(site):
    site.make_topics(2)
    site.load(Campaign(id="a", daily_budget_micros=10**6))
    return site


def test_events_in_order_or_a_day_behind_get_no_warning(site):
    assert feed(site, day(0) + day(5)) == ""
    assert feed(site, day(4)) == ""


@pytest.mark.parametrize("known_from", ["ledger", "topic"])
def test_an_old_log_is_warned_of_as_the_workers_then_refuse_it(site, known_from):
    feed(site, day(5))
    if known_from == "ledger":
        serve(site, 20)
    said = feed(site, day(0, 7))
    assert "refuse event e0, dated 2026-03-04T00:00:00" in said
    assert "late: the stream has already reached 2026-03-09" in said and "adalloc replay" in said
    assert "about 7 of them as late" in said
    serve(site, 7 if known_from == "ledger" else 27)
    assert refused(site) == {"late": 7}


def test_it_warns_without_redis(site):
    feed(site, day(5))
    assert "as late" in feed(site, day(0), redis_username="nobody", redis_password="wrong")


def test_a_log_that_is_out_of_order_is_blamed_for_it(site):
    assert "--order time" in feed(site, day(5) + day(0))


def test_dates_far_ahead_are_warned_of_and_do_not_make_the_rest_late(site):
    wrong = [each | {"ts": time.time() + 400 * DAY} for each in day(1, 6)]
    stray = day(0, 1, first=500)[0] | {"ts": MIDNIGHT + 9 * HOUR}
    said = feed(site, day(0) + wrong + day(0, first=100))
    assert "future: that is more than 24 hours from now" in said and "late" not in said
    assert "about 6 of them as future" in said
    said = feed(site, [*day(0, first=200), stray, *day(0, first=300)])
    assert "hours ahead of the events around it" in said and "late" not in said


def test_a_wrong_clock_is_named_until_it_is_reset(site):
    ahead = [each | {"ts": time.time() + 20 * HOUR} for each in day(1)]
    feed(site, ahead)
    serve(site, 20)
    assert "ledger reset-clock" in feed(site, day(0))
    serve(site, 20)
    assert site.run("ledger", "reset-clock").status == 0
    assert feed(site, day(2)) == ""


def test_a_topic_that_it_makes_is_pointed_out(apache, make_site):
    site = make_site()
    assert site.run("feed", "absent.jsonl").status == 1
    said = feed(site, day(0))
    assert "with one partition, so only one worker" in said
    assert len(site.broker.partitions(site.settings.impressions_topic)) == 1
    assert feed(site, day(1)) == ""
    assert site.run(*said.split("`")[1].split()[1:]).status == 0
    assert len(site.broker.partitions(site.settings.impressions_topic)) == 4


@pytest.mark.parametrize(("user", "key"), [("u7", "u7"), (0, "0"), ("", "e"), ("[IFA]", "e")])
def test_a_record_is_keyed_by_its_user_unless_that_is_a_placeholder(user, key):
    assert key_of(json.dumps({"id": "e", "user": user}).encode()) == key
