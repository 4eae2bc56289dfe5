"""What became of each bid, which is what says why a campaign fell short."""

from enum import IntEnum

import numpy as np

from adalloc.allocators.award import DECLINED, OPEN
from adalloc.engine.decide import Outcome
from adalloc.model.arrays import Ints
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
    NOT_RUNNING = 6  # paused, out of flight or off schedule, or the event's time was refused


ELIGIBLE = slice(BidResult.BELOW_FLOOR)

_BY_OBSTACLE = np.array(
    [BidResult.__members__.get(reason.name, BidResult.NOT_RUNNING) for reason in Reason], np.int64
)


def bid_results(batch: Batch, outcome: Outcome) -> Ints:
    """By bid."""
    winner = outcome.campaign[batch.event]
    return np.select(
        [
            winner == batch.campaign,
            outcome.obstacle != OPEN,
            (winner == NONE) | (outcome.score == DECLINED),
        ],
        [BidResult.WON, _BY_OBSTACLE[outcome.obstacle], BidResult.HELD_BACK],
        BidResult.OUTBID,
    )
