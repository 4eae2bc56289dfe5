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
    """Those before `BELOW_FLOOR` were eligible: with other choices, they could have won."""

    WON = 0
    OUTBID = 1
    HELD_BACK = 2
    LIMIT_REACHED = 3
    FREQUENCY_CAP = 4
    NO_NOTICES = 5
    BELOW_FLOOR = 6
    BLOCKED = 7
    NO_MARKUP = 8
    INSECURE = 9
    OFF_SCHEDULE = 10
    NOT_RUNNING = 11  # paused or out of flight, or the event was refused


ELIGIBLE = slice(BidResult.BELOW_FLOOR)

_BY_OBSTACLE = np.array(
    [BidResult.__members__.get(reason.name, BidResult.NOT_RUNNING) for reason in Reason], np.int64
)
_BY_OBSTACLE[Reason.EXCLUDED] = BidResult.OUTBID
_BY_OBSTACLE[Reason.NO_FIT] = BidResult.BLOCKED


def bid_results(batch: Batch, outcome: Outcome, counts: Ints | None = None) -> Codes:
    """By bid. They are also added to `counts`, which is by campaign and result."""
    results = np.empty(len(batch.campaign), np.uint8)
    _fill(batch.starts, batch.campaign, outcome.obstacle, outcome.score, outcome.campaign, results)
    if batch.slots.any():
        results = _once_a_request(batch, results)
    if counts is not None:
        _count(batch.campaign, results, counts)
    return results


def _once_a_request(batch: Batch, results: Codes) -> Codes:
    """Among equal slots a campaign has one chance: the slot that it won, or else the first."""
    request = (batch.slot <= 1).cumsum()[batch.event]
    order = np.argsort(results != BidResult.WON, kind="stable")
    chances = request * (batch.campaign.max(initial=0) + 1) + batch.campaign
    counted = order[np.unique(chances[order], return_index=True)[1]]
    once = np.full(len(results), BidResult.NOT_RUNNING, np.uint8)
    once[counted] = results[counted]
    return once


@compiled_in_place
def _fill(
    starts: Ints, campaign: Ints, obstacle: Codes, score: Floats, winner: Ints, results: Codes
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


@compiled_in_place
def _count(campaign: Ints, results: Codes, counts: Ints) -> None:
    for bid in range(len(results)):
        counts[campaign[bid], results[bid]] += 1
