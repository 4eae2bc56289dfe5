"""The sample in Redis, whose events go in ahead of their commit."""

import random
from contextlib import closing

import numpy as np
import pytest
from msgspec.structs import replace

from adalloc.engine.candidates import Candidates
from adalloc.ledger.redis.commit import RedisLedger
from adalloc.ledger.redis.sample import read_bucket, read_counts
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.sample import BYTES_AN_EVENT, FULL_BUCKETS, KEPT_BUCKETS, THINNING
from adalloc.replay.sample import MemorySample
from tests.support.events import HOUR, bidding, event, log_of
from tests.support.ledgers import InRedis, Process

BIDS = {"a": 0.001}
SIZE = 16
ROOM_BYTES = SIZE * BYTES_AN_EVENT
CANDIDATES = Candidates(Catalog([Campaign(id="a")]))


@pytest.fixture
def deployment(redis_url):
    with closing(InRedis(redis_url)) as made:
        made.load(Campaign(id="a"))
        made.ledger = RedisLedger(made.store, SIZE)
        yield made


def padded(name, size, second=0):
    return event(name, second, bids=BIDS, attrs={"pad": "x" * size})


def by_draw(events):
    batch, _ = CANDIDATES.batch(next(log_of(events)))
    return [events[at] for at in batch.draw.argsort()]


def stored_bytes(deployment, bucket):
    with deployment.store.redis() as client:
        return sum(map(len, client.zrange(deployment.store.key(f"sample:{bucket}"), 0, -1)))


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


@pytest.mark.parametrize("chunk", [1, 7, 60])
@pytest.mark.parametrize(
    ("sizes", "kept"),
    [([5000, 10, 5000, 10, 9000], 4), ([40_000], 1), ([10, 40_000], 1), ([10] * 15 + [30_000], 15)],
)
def test_a_bucket_ends_at_the_first_event_that_does_not_fit(deployment, sizes, kept, chunk):
    """Both here and in a replay, in whatever order they come. The rest are small enough to fit."""
    names = [each["id"] for each in by_draw([padded(at, 0) for at in range(60)])]
    events = [padded(name, size) for name, size in zip(names, sizes + [10] * 60, strict=False)]
    random.Random(chunk).shuffle(events)
    process, in_memory = Process(deployment, [0]), MemorySample(SIZE)
    for first in range(0, len(events), chunk):
        deployment.ledger._cutoffs.clear()  # as if another worker had served the ones before
        process.serve(0, part := events[first : first + chunk])
        arrivals = next(log_of(part))
        in_memory.add(CANDIDATES.batch(arrivals)[0], np.arange(len(part)), arrivals.events)
    ((bucket, count),) = read_counts(deployment.store).items()
    sampled = read_bucket(deployment.store, bucket)
    assert (count, sampled.ids) == (60, names[:kept])
    assert in_memory.counts() == {bucket: 60}
    assert in_memory.batch(bucket).draw.tolist() == CANDIDATES.batch(sampled)[0].draw.tolist()


def test_events_that_are_sent_twice_take_their_room_once(deployment):
    events = by_draw([padded(at, 3000) for at in range(20)])
    owner, overtaken = Process(deployment, [0]), Process(deployment, [0])
    draft = overtaken.draft(0, events[1:4])
    owner.serve(0, events[:3])
    assert overtaken.service.commit(*draft) == "fenced"
    owner.serve(0, events[3:])
    (bucket,) = read_counts(deployment.store)
    assert read_bucket(deployment.store, bucket).ids == [each["id"] for each in events[:5]]


def test_a_bucket_whose_bytes_were_never_counted_is_cut_when_it_is_thinned(deployment):
    process = Process(deployment, [0])
    process.serve(0, [padded(f"p{at}", 900) for at in range(SIZE)])
    (oldest,) = read_counts(deployment.store)
    with deployment.store.redis() as client:  # as a release without the limit leaves it
        client.delete(deployment.store.key("sample-sizes"))
        client.zadd(deployment.store.key(f"sample:{oldest}"), {b"x" * 2000: 0})
    process.serve(0, bidding(FULL_BUCKETS, BIDS, second=HOUR // 4, every=HOUR // 4))
    assert stored_bytes(deployment, oldest) == 2000 <= ROOM_BYTES // THINNING
