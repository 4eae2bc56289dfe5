"""The sample in Redis, whose events go in ahead of their commit."""

from contextlib import closing

import pytest
from msgspec.structs import replace

from adalloc.model.campaign import Campaign
from adalloc.model.sample import FULL_BUCKETS, KEPT_BUCKETS, THINNING
from adalloc.store.commit import RedisLedger
from adalloc.store.sample import read_bucket, read_counts
from tests.support.events import HOUR, bidding, event, log_of
from tests.support.ledgers import InRedis, Process

BIDS = {"a": 0.001}
SIZE = 16


@pytest.fixture
def deployment(redis_url):
    with closing(InRedis(redis_url)) as made:
        made.load(Campaign(id="a"))
        made.ledger = RedisLedger(made.store, SIZE)
        yield made


def test_it_keeps_the_lowest_draws_and_counts_only_what_was_committed(deployment):
    owner, overtaken = Process(deployment, [0]), Process(deployment, [0])
    events = bidding(200, BIDS)
    draft = overtaken.draft(0, events)
    owner.serve(0, events[:50])
    assert overtaken.service.commit(*draft) == "fenced"
    for first in (50, 100, 150):
        owner.serve(0, events[first : first + 50])
    ((bucket, count),) = read_counts(deployment.store).items()
    lowest = [events[at]["id"] for at in draft[0].chunk.batch.draw.argsort()[:SIZE]]
    assert (count, read_bucket(deployment.store, bucket).ids) == (200, lowest)


def test_events_come_back_as_they_came_less_the_user(deployment):
    plain = [event("a", bids=BIDS, floor=0.0001), event("b", attrs={"os": ["x", 7]})]
    others = [
        event("c", bids=BIDS, user="kim"),
        b'{"id":"d","ts":%d,"\\u0075ser":"kim"}' % plain[0]["ts"],
    ]
    Process(deployment, [0]).serve(0, plain + others)
    (bucket,) = read_counts(deployment.store)
    kept = sorted(read_bucket(deployment.store, bucket).events, key=lambda each: each.id)
    came = next(log_of(plain + others)).events
    assert kept == [replace(each, user=None) for each in came]
    with deployment.store.redis() as client:
        members = b"".join(client.zrange(deployment.store.key(f"sample:{bucket}"), 0, -1))
    assert (members.count(b'"id"'), b"kim" in members) == (len(plain), False)


def test_old_buckets_are_thinned_and_then_dropped_with_their_counts(deployment):
    process = Process(deployment, [0])

    def quarters(first, end):
        process.serve(
            0, bidding(end - first, BIDS, first=first, second=first * HOUR // 4, every=HOUR // 4)
        )

    process.serve(0, bidding(SIZE, BIDS, first=10_000))
    (oldest,) = read_counts(deployment.store)
    quarters(1, FULL_BUCKETS)
    assert len(read_bucket(deployment.store, oldest)) == SIZE
    quarters(FULL_BUCKETS, KEPT_BUCKETS)
    assert len(read_bucket(deployment.store, oldest)) == SIZE // THINNING
    quarters(KEPT_BUCKETS, KEPT_BUCKETS + 1)
    assert len(read_bucket(deployment.store, oldest)) == 0
    assert min(read_counts(deployment.store)) == oldest + 1
