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
    NOT_RUNNING = 6  # paused, out of flight or off schedule, blocked, or the event was refused


ELIGIBLE = slice(BidResult.BELOW_FLOOR)

_BY_OBSTACLE = np.array(
    [BidResult.__members__.get(reason.name, BidResult.NOT_RUNNING) for reason in Reason], np.int64
)
_BY_OBSTACLE[Reason.EXCLUDED] = BidResult.OUTBID


def bid_results(batch: Batch, outcome: Outcome) -> Ints:
    """By bid."""
    winner = outcome.campaign[batch.event]
    results = np.select(
        [
            winner == batch.campaign,
            outcome.obstacle != OPEN,
            (winner == NONE) | (outcome.score == DECLINED),
        ],
        [BidResult.WON, _BY_OBSTACLE[outcome.obstacle], BidResult.HELD_BACK],
        BidResult.OUTBID,
    )
    return _once_a_request(batch, results) if batch.slots.any() else results


def _once_a_request(batch: Batch, results: Ints) -> Ints:
    """Among equal slots a campaign has one chance: the slot that it won, or else the first."""
    request = (batch.follows * batch.slots == 0).cumsum()[batch.event]
    order = np.argsort(results != BidResult.WON, kind="stable")
    chances = request * (batch.campaign.max(initial=0) + 1) + batch.campaign
    counted = order[np.unique(chances[order], return_index=True)[1]]
    once = np.full(len(results), int(BidResult.NOT_RUNNING))
    once[counted] = results[counted]
    return once
