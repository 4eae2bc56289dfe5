"""Which campaigns are off pace, by how much, and why."""

from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Array, Floats
from adalloc.model.catalog import EVEN, NONE, Catalog
from adalloc.monitor.delivery import Delivery

STATES = ("serving", "spent", "paused", "scheduled", "ended")
PACES = ("on_pace", "behind", "ahead", "spent_early")

TOLERANCE = 0.1  # of today's goal


class Pace(NamedTuple):
    """By campaign."""

    state: Array
    pace: Array
    off_by: Floats  # as a share of today's goal; 0 when on pace
    why: Array


def judge(catalog: Catalog, delivery: Delivery, now: int) -> Pace:
    own = slice(len(catalog.ids))
    # A budget is spent once it cannot pay for another impression at its mean price.
    next_win = delivery.done / np.maximum(delivery.done[:, 1:], 1)
    is_spent = np.asarray((delivery.done + np.maximum(next_win, 1) > delivery.goal).any(axis=1))
    shared_is_spent = is_spent[catalog.advertiser] & (catalog.advertiser != NONE)
    state = np.select(
        [
            now >= catalog.flight[:, 1],
            catalog.paused,
            now < catalog.flight[:, 0],
            is_spent[own] | shared_is_spent,
        ],
        list(map(np.array, ("ended", "paused", "scheduled", "spent"))),
        "serving",
    )

    live = np.isin(state, ["serving", "spent"]) & (delivery.goal[own] > 0).all(axis=1)
    even = catalog.pacing == EVEN
    lead = np.nan_to_num(delivery.share_of_goal(delivery.done) - delivery.elapsed)[own]
    short = np.nan_to_num(1 - delivery.share_of_goal(delivery.projected))[own]
    short = np.where(is_spent[own] | (delivery.elapsed[own] == 0), 0, short)
    left = 1 - delivery.elapsed[own]
    verdicts = [
        (shared_is_spent, short, "behind", "its advertiser's budget is spent"),
        (delivery.done[own, 1] == 0, short, "behind", "it has won nothing today"),
        (True, short, "behind", "it can win too little of the traffic that is left"),
        (even & ~is_spent[own], -lead, "behind", "it fell behind and is catching up"),
        (even & is_spent[own], left, "spent_early", "it reached its limit with traffic to come"),
        (even, lead, "ahead", "it has spent ahead of its traffic"),
    ]
    applies = [live & given & (gap > TOLERANCE) for given, gap, _, _ in verdicts]
    _, gaps, paces, reasons = zip(*verdicts, strict=True)
    return Pace(
        state,
        np.select(applies, paces, "on_pace"),
        np.select(applies, gaps, 0.0),
        np.select(applies, reasons, ""),
    )
