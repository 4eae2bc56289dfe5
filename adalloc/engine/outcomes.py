"""What became of records, counted by name: each `Reason`'s label, and the three below."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from adalloc.engine.decide import Outcome
from adalloc.engine.source import SourceBatch
from adalloc.model.arrays import Ints
from adalloc.model.decision import Reason
from adalloc.model.periods import DAY

INVALID, DUPLICATE = "invalid", "duplicates"
UNKNOWN_BIDS = "unknown_bids"  # these are bids, not records: each named no known campaign

RECENT = 2000  # records


def count(batches: Sequence[SourceBatch], outcome: Outcome, unknown_bids: int) -> dict[str, int]:
    """Only the names that occur."""
    reasons = zip(Reason, np.bincount(outcome.reason).tolist(), strict=False)
    counts = {reason.label: events for reason, events in reasons}
    counts[INVALID] = sum(len(each.dead) for each in batches)
    counts[DUPLICATE] = sum(each.duplicates for each in batches)
    counts[UNKNOWN_BIDS] = unknown_bids
    return {name: number for name, number in counts.items() if number}


def on_day(time: Ints, outcome: Outcome, day: int) -> Counter[str]:
    """The reasons of the events of one UTC day, without those that were refused for their time."""
    reasons = outcome.reason[(time // DAY == day) & (outcome.reason < Reason.LATE)]
    counts = zip(Reason, np.bincount(reasons).tolist(), strict=False)
    return Counter({reason.label: events for reason, events in counts if events})


def records_in(counts: Mapping[str, float]) -> int:
    return round(sum(number for name, number in counts.items() if name != UNKNOWN_BIDS))


def recent(earlier: Mapping[str, float], latest: Mapping[str, int]) -> dict[str, float]:
    """The latest counts, and as much of the earlier ones as makes up `RECENT` records."""
    room = max(0, RECENT - records_in(latest))
    kept = min(1.0, room / max(1, records_in(earlier)))
    names = {*earlier, *latest}
    counts = {name: earlier.get(name, 0) * kept + latest.get(name, 0) for name in names}
    return {name: number for name, number in counts.items() if number >= 0.001}
