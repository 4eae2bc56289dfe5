"""Which campaigns are off pace, by how much, and why."""

from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Array, Flags, Floats
from adalloc.model.catalog import EVEN, NONE, Catalog
from adalloc.model.causes import FULL, Why
from adalloc.model.counters import DAILY_COUNTERS, IMPRESSIONS
from adalloc.model.due import is_house_ad
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import FOREVER
from adalloc.monitor.delivery import Delivery, elapsed_by_clock
from adalloc.monitor.evidence import Evidence

STATES = ("serving", "spent", "paused", "scheduled", "ended")
PACES = ("on_pace", "behind", "ahead", "spent_early")

TOLERANCE = 0.1  # of today's goal
CONTRACT_TOLERANCE = 0.005  # of a goal that carries a penalty
_TIMING_WEIGHT = 0.1
CHANCE_WINS = 2


class Pace(NamedTuple):
    """By campaign."""

    state: Array
    pace: Array
    off_by: Floats  # as a share of today's goal; 0 when on pace
    why: Array
    causes: dict[int, Why]  # for those that will fall short


def tolerance(wins: Floats | float) -> Floats:
    """How far off a goal that takes so many wins may be. A win or two either way is chance."""
    return np.asarray(np.clip(CHANCE_WINS / np.maximum(wins, 1), TOLERANCE, 0.5))


def severity(is_loss: bool, off_by: float) -> float:
    """For ranking. What is not delivered matters more than what is delivered at the wrong time."""
    return off_by if is_loss else _TIMING_WEIGHT * off_by


def judge(
    catalog: Catalog, delivery: Delivery, evidence: Evidence, now: int, serving_since: int | None
) -> Pace:
    """`serving_since` is the time of the deployment's first event, if there has been one."""
    own = slice(len(catalog.ids))

    def of_advertiser(flags: Array) -> Flags:
        return np.asarray(flags[catalog.advertiser] & (catalog.advertiser != NONE))

    # A budget is spent once it cannot pay for another impression at its mean price.
    next_win = np.maximum(delivery.done / np.maximum(delivery.done[:, [IMPRESSIONS]], 1), 1)
    is_spent = np.asarray((delivery.room < next_win).any(axis=1))
    spent, shared_is_spent = is_spent[own], of_advertiser(is_spent)
    state = np.select(
        [
            now >= catalog.flight[:, 1],
            catalog.paused,
            now < catalog.flight[:, 0],
            spent | shared_is_spent,
        ],
        list(map(np.array, ("ended", "paused", "scheduled", "spent"))),
        "serving",
    )

    elapsed, ends_at = delivery.elapsed[own], delivery.share_of_goal(delivery.projected)
    live = np.isin(state, ["serving", "spent"]) & (delivery.goal[own] > 0).all(axis=1)
    live &= serving_since is not None
    allowed = tolerance((delivery.goal / next_win).min(axis=1)[own])
    even = catalog.pacing == EVEN
    lead = np.nan_to_num(delivery.share_of_goal(delivery.done)[own] - elapsed)
    # A total with no end date is never overdue.
    has_deadline = (catalog.limit[own, DAILY_COUNTERS] != NO_LIMIT).any(axis=1) | (
        catalog.flight[:, 1] < FOREVER
    )
    is_booked = ~is_house_ad(catalog) & ~spent
    owed = has_deadline & is_booked
    # With no plan, the projection is the rate so far, which in the first hours is mostly chance.
    is_clear = (delivery.planned[own] & (elapsed > 0)) | (-lead > allowed) | shared_is_spent
    short = np.where(owed & is_clear, np.nan_to_num(1 - ends_at[own]), 0)
    is_starved = (delivery.done[own, IMPRESSIONS] <= CHANCE_WINS) & (elapsed > 0.5) & is_booked
    is_starved &= ~has_deadline & (allowed <= TOLERANCE)
    missed = elapsed_by_clock(catalog, *catalog.day_bounds(now), serving_since or now)[own]
    began_late = (missed > allowed) & (elapsed - missed < missed)
    shared_binds = of_advertiser(ends_at >= FULL) | shared_is_spent
    is_ahead = even & (lead > allowed)  # which is a fact, where a shortfall is only a forecast
    verdicts = [
        # A shortfall has no fixed reason: it gets its cause below.
        (~is_ahead | shared_binds, short, "behind", ""),
        (is_starved & ~began_late, -lead, "behind", ""),
        (even & owed & ~shared_is_spent, -lead, "behind", "it fell behind and should catch up"),
        (even & spent, 1 - elapsed, "spent_early", "it reached its limit with traffic to come"),
        (even & shared_is_spent, 1 - elapsed, "spent_early", "its advertiser's budget is spent"),
        (even, lead, "ahead", "it has spent ahead of its traffic"),
    ]
    applies = [live & given & (gap > allowed) for given, gap, _, _ in verdicts]
    _, gaps, paces, reasons = zip(*verdicts, strict=True)
    pace = np.select(applies, paces, "on_pace")
    why = np.array([*reasons, ""], object)[np.select(applies, range(len(reasons)), -1)]
    # A plan projects the whole day, and the clock only scales up the hours so far.
    served = np.maximum(np.where(delivery.planned[own], 1, elapsed) - missed, 1e-9)
    causes = {
        at: evidence.why_today(
            at, ends_at[at], unserved=missed[at] / served[at], shared_binds=shared_binds[at]
        )
        for at in np.flatnonzero((pace == "behind") & (why == "")).tolist()
    }
    why[list(causes)] = [each.text() for each in causes.values()]
    return Pace(state, pace, np.select(applies, gaps, 0.0), why, causes)
