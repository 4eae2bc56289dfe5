"""What became of each bid, which is what says why a campaign fell short."""

from enum import IntEnum

import numpy as np

from adalloc.allocators.award import DECLINED, OPEN
from adalloc.engine.decide import Outcome
from adalloc.model.arrays import Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE
from adalloc.model.decision import Reason


class Fate(IntEnum):
    """The first five were eligible: with other choices, they could have won."""

    WON = 0
    OUTBID = 1
    HELD_BACK = 2
    LIMIT_REACHED = 3
    FREQUENCY_CAP = 4
    BELOW_FLOOR = 5
    NOT_RUNNING = 6  # paused, out of flight or off schedule, or the event's time was refused


ELIGIBLE = slice(Fate.BELOW_FLOOR)

_BY_OBSTACLE = np.array(
    [Fate.__members__.get(reason.name, Fate.NOT_RUNNING) for reason in Reason], np.int64
)


def fates_of(batch: Batch, outcome: Outcome) -> Ints:
    """By bid."""
    winner = outcome.campaign[batch.event]
    return np.select(
        [
            winner == batch.campaign,
            outcome.obstacle != OPEN,
            (winner == NONE) | (outcome.score == DECLINED),
        ],
        [Fate.WON, _BY_OBSTACLE[outcome.obstacle], Fate.HELD_BACK],
        Fate.OUTBID,
    )
