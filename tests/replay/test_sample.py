import numpy as np
import pytest

from adalloc.model.arrivals import Events
from adalloc.model.batch import Batch
from adalloc.model.periods import BUCKET
from adalloc.replay.sample import MemorySample


def add(sample, buckets, draws, events=None):
    count, none = len(draws), np.zeros(0, np.int64)
    zeros = np.zeros(count + 1, np.int64)
    batch = Batch(
        np.array(buckets) * BUCKET, np.array(draws), zeros[1:], zeros[1:], zeros, none, none, none
    )
    sample.add(batch, np.arange(count), events)


def test_a_bucket_counts_every_event_and_keeps_those_with_the_lowest_draws():
    sample = MemorySample(3)
    add(sample, [1, 1, 2, 1, 1], [50, 20, 99, 70, 60])
    earlier = sample.copy()
    add(sample, [1, 1], [10, 80])
    assert (sample.counts(), sample.batch(1).draw.tolist()) == ({1: 6, 2: 1}, [10, 20, 50])
    assert (earlier.counts(), earlier.batch(1).draw.tolist()) == ({1: 4, 2: 1}, [20, 50, 60])


def test_buckets_are_thinned_after_a_day_and_a_half_and_dropped_after_three_weeks():
    sample, buckets = MemorySample(16), 23 * 96
    add(sample, np.repeat(np.arange(buckets), 20), np.tile(np.arange(20), buckets))
    assert sample.counts() == dict.fromkeys(range(96, buckets), 20)
    assert [sample.batch(bucket).size for bucket in range(96, buckets)] == [2] * 1968 + [16] * 144


def test_large_events_keep_their_share_of_a_sample_that_is_cut_by_bytes():
    """Keeping the small events that still fit would put that share at an eighth."""
    buckets = 140
    shares, random = [], np.random.default_rng(0)
    small, large = b"x" * 100, b"x" * 6000
    for _ in range(15):
        sample = MemorySample(16)
        # An even draw marks a large event, so half of them are.
        draws = random.integers(1 << 53, size=buckets * 40)
        events = Events([small if each % 2 else large for each in draws])
        add(sample, np.tile(np.arange(buckets), 40), draws, events)
        kept = [sample.batch(bucket).draw % 2 == 0 for bucket in range(buckets)]
        assert max(each.sum() for each in kept) == 2
        shares += [each.mean() for each in kept]
    assert np.mean(shares) == pytest.approx(0.5, abs=0.02)
