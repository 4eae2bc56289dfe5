"""Users' records in Redis. `tests/core/test_ledger.py` has what every ledger does with caps."""

from contextlib import closing

import numpy as np
import pytest

from adalloc.engine.frequency import ENTRY
from adalloc.errors import AdallocError
from adalloc.ledger.redis.ledger import overwrite
from adalloc.model.campaign import Campaign
from tests.support.events import HOUR, event
from tests.support.ledgers import InRedis, Process

PERIODS = ("hour", "day", "week")


@pytest.fixture
def deployment(redis_url):
    with closing(InRedis(redis_url)) as made:
        made.load(*(Campaign(id=p, frequency_cap=9, frequency_period=p) for p in PERIODS))
        yield made


@pytest.fixture
def client(deployment):
    with deployment.store.redis() as client:
        return client


def view(name, *campaigns):
    return [event(f"{name}{each}", bids={each: 1}, user="kim@example.com") for each in campaigns]


def keys(deployment, client, kind="users"):
    return client.keys(deployment.store.key(f"{kind}:*"))


def records(deployment, client):
    held = (client.hgetall(key).items() for key in keys(deployment, client))
    return [(user, record) for each in held for user, record in each if user != b"format"]


def test_a_user_has_one_record_a_period_and_a_batch_reads_them_at_once(deployment, client):
    deployment.load(*(Campaign(id=name, frequency_cap=9) for name in "abc"))
    process = Process(deployment, [0])
    process.serve(0, view(0, *"abc"))
    trips = deployment.store.round_trips
    process.serve(0, view(1, *"cb"))
    assert deployment.store.round_trips - trips == 2
    ((_, record),) = records(deployment, client)
    assert sorted(np.frombuffer(record, ENTRY).tolist()) == [(3, 1), (4, 2), (5, 2)]


def test_a_record_is_named_by_a_keyed_hash(deployment, client):
    process = Process(deployment, [0])
    for at, secret in enumerate((b"1", b"2", b"1")):
        process.service.rules.secret = secret
        process.serve(0, view(at, "day"))
    assert len(held := records(deployment, client)) == 2
    assert not any(b"kim" in user + record for user, record in held)


def test_records_outlive_their_period_by_two_days(deployment, client):
    Process(deployment, [0]).serve(0, view(0, *PERIODS))
    hours = sorted((client.ttl(key) + 60) // HOUR for key in keys(deployment, client))
    assert hours == [48 + 1, 48 + 25, 48 + 7 * 24 + 1]


def test_thousands_of_users_are_each_counted_apart_even_in_a_race(deployment):
    deployment.load(Campaign(id="a", frequency_cap=2))
    process = Process(deployment, [0, 1])

    def visits(name, every):
        return [event(f"{name}{at}", bids={"a": 1}, user=f"u{at}") for at in range(0, 3000, every)]

    early = process.draft(1, visits("early", 2))
    process.serve(0, visits("meanwhile", 3))
    assert process.service.commit(*early) == "committed"
    won = process.draft(0, visits("last", 1))[0].outcome.campaign >= 0
    assert won.tolist() == [at % 6 != 0 for at in range(3000)]


def test_a_record_too_long_for_a_length_of_one_byte_still_counts(deployment):
    names = [f"c{at}" for at in range(40)]
    deployment.load(*(Campaign(id=name, frequency_cap=2) for name in names))
    process = Process(deployment, [0])
    process.serve(0, view("first", *names))
    process.serve(0, view("second", *names[::2]))
    won = process.draft(0, view("last", *names))[0].outcome.campaign >= 0
    assert won.tolist() == [False, True] * 20


def test_a_new_deployment_never_keeps_single_counts_even_once_rebuilt(deployment, client):
    Process(deployment, [0]).serve(0, view(0, "day"))
    seen = deployment.ledger.snapshot()
    assert overwrite(deployment.store, seen, seen.ledger, {}, {})
    Process(deployment, [0]).serve(0, view(1, "day"))
    assert keys(deployment, client, "views") == []


def test_a_record_of_a_later_format_is_refused(deployment, client):
    process = Process(deployment, [0])
    process.serve(0, view(0, "day"))
    client.hset(*keys(deployment, client), "format", 2)
    with pytest.raises(AdallocError, match="format 2, which needs a newer adalloc"):
        process.serve(0, view(1, "day"))


@pytest.mark.parametrize(("cap", "hours"), [("1 per month", 31 * 24 + 1), ("1 per 24 hours", 26)])
def test_a_win_writes_one_record_which_outlives_its_window_by_two_days(
    deployment, client, cap, hours
):
    deployment.load(Campaign(id="a", frequency_cap=cap))
    Process(deployment, [0]).serve(0, view(0, "a"))
    assert [len(record) for _, record in records(deployment, client)] == [ENTRY.itemsize]
    assert [(client.ttl(key) + 60) // HOUR for key in keys(deployment, client)] == [48 + hours]
