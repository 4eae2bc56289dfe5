"""What became of each bid, which is what says why a campaign fell short."""

from enum import IntEnum

import numpy as np

from adalloc.allocators.award import DECLINED, OPEN
from adalloc.compiled import compiled_in_place
from adalloc.engine.decide import Outcome
from adalloc.model.arrays import Codes, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE
from adalloc.model.decision import Reason


class BidResult(IntEnum):
    """The first five were eligible: with other choices, they could have won."""

    WON = 0
    OUTBID = 1
    HELD_BACK = 2
    LIMIT_REACHED = 3
    FREQUENCY_CAP = 4
    BELOW_FLOOR = 5
    NOT_RUNNING = 6  # paused, out of flight or off schedule, blocked, or the event was refused


ELIGIBLE = slice(BidResult.BELOW_FLOOR)

_BY_OBSTACLE = np.array(
    [BidResult.__members__.get(reason.name, BidResult.NOT_RUNNING) for reason in Reason], np.int64
)
_BY_OBSTACLE[Reason.EXCLUDED] = BidResult.OUTBID


def bid_results(batch: Batch, outcome: Outcome, counts: Ints | None = None) -> Codes:
    """By bid. They are also added to `counts`, which is by campaign and result."""
    results = np.empty(len(batch.campaign), np.uint8)
    counts = np.zeros((0, 0), np.int64) if counts is None else counts
    bids = batch.starts, batch.campaign, outcome.obstacle, outcome.score
    _fill(*bids, outcome.campaign, results, counts)
    return results


@compiled_in_place
def _fill(
    starts: Ints,
    campaign: Ints,
    obstacle: Codes,
    score: Floats,
    winner: Ints,
    results: Codes,
    counts: Ints,
) -> None:
    for event in range(len(winner)):
        for bid in range(starts[event], starts[event + 1]):
            if campaign[bid] == winner[event]:
                results[bid] = BidResult.WON.value
            elif obstacle[bid] != OPEN:
                results[bid] = _BY_OBSTACLE[obstacle[bid]]
            elif winner[event] == NONE or score[bid] == DECLINED:
                results[bid] = BidResult.HELD_BACK.value
            else:
                results[bid] = BidResult.OUTBID.value
            if len(counts):
                counts[campaign[bid], results[bid]] += 1
