"""The traffic that has already come, for allocators that learn from it and not from a forecast."""

import numpy as np

from adalloc.engine.candidates import Candidates
from adalloc.model.arrays import Floats
from adalloc.model.batch import Batch
from adalloc.model.periods import BUCKET
from adalloc.trainer.history import History

_MOST_EVENTS = 32_768


def seen_since(
    candidates: Candidates, history: History, now: int, since: int
) -> tuple[Batch, Floats]:
    """Sampled events with their eligible bids, and how many events each stands for."""
    buckets = np.arange(since // BUCKET, -(-now // BUCKET))
    most = np.full(len(buckets), _MOST_EVENTS // max(len(buckets), 1))
    batch, weight = history.seen(buckets, most)
    return candidates.eligible(batch), weight
