"""The one feasibility check, and the one place where a batch is charged.

An allocator's loop scores the bids of an event and then calls `award`. Only `award` picks a
winner, and only among bids that fit, so no scoring rule can overspend.
"""

from typing import NamedTuple

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Codes, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE
from adalloc.model.counters import COUNTERS, MONEY, UNIT_OF
from adalloc.model.decision import Reason
from adalloc.model.money import NO_LIMIT

OPEN = 0
DECLINED = -np.inf

_CAPPED = int(Reason.FREQUENCY_CAP)
_EXCLUDED = int(Reason.EXCLUDED)
_SPENT = int(Reason.LIMIT_REACHED)
_BELOW_FLOOR = int(Reason.BELOW_FLOOR)


class BatchState(NamedTuple):
    """The working state of one batch, all of whose events fall on the same local dates."""

    # By account.
    limit: Ints
    used: Ints
    notes: Ints  # the allocator's own counters for the day; changes are committed with the charges
    # By campaign.
    advertiser: Ints
    priority: Ints
    penalty: Ints
    wins_left: Ints  # a bound beside the limits, for a campaign whose limits are only estimates
    # By bid.
    obstacle: Codes  # OPEN, or the Reason that the bid cannot win
    score: Floats  # DECLINED until the allocator says otherwise
    caps: Ints  # a row of the frequency counters that it draws on, filled up with NONE
    # By frequency counter.
    cap_room: Ints
    cap_near: Ints  # the first and the end of the counters that lose room by a win on it
    # By event.
    pace: Ints  # the time that the whole stream has reached, and so the ledger
    winner: Ints  # a bid, or NONE
    charged: Ints

    remainder: bool  # whether a bid larger than the money left may win, and pay what is left
    exclusion: tuple[Ints, Ints] = (np.zeros(0, np.int64),) * 2  # the catalog's, if it has requests


@compiled_in_place
def bids_of(batch: Batch, event: int) -> range:
    return range(batch.starts[event], batch.starts[event + 1])


@compiled_in_place
def floor_of(batch: Batch, event: int, bid: int) -> int:
    return int(batch.bid_floor[bid] if len(batch.bid_floor) else batch.floor[event])


@compiled_in_place
def value_of(batch: Batch, state: BatchState, bid: int) -> int:
    """What ranks a bid: the money that it earns, and the penalty that it avoids."""
    return int(batch.use[bid] + state.penalty[batch.campaign[bid]])


@compiled_in_place
def use_of(unit: int, money: int) -> int:
    """How much of a unit a win for this much money takes."""
    return money if unit == MONEY else 1


@compiled_in_place
def charge_for(batch: Batch, state: BatchState, bid: int) -> int:
    charge: int = batch.charge[bid]
    return min(charge, _money_left(state, batch.campaign[bid])) if state.remainder else charge


@compiled_in_place
def fits(batch: Batch, state: BatchState, event: int, bid: int) -> bool:
    """Whether every limit covers this bid. If not, the reason is left in `state.obstacle`."""
    if state.obstacle[bid] != OPEN:
        return False
    campaign = batch.campaign[bid]
    charge = charge_for(batch, state, bid)
    if _is_capped(state, bid):
        state.obstacle[bid] = _CAPPED
    elif not _has_room(state, campaign, max(charge, min(batch.charge[bid], 1))):
        state.obstacle[bid] = _SPENT
    elif charge < floor_of(batch, event, bid):
        state.obstacle[bid] = _BELOW_FLOOR
    return bool(state.obstacle[bid] == OPEN)


@compiled_in_place
def award(batch: Batch, state: BatchState, event: int) -> int:
    """Charge the best scored bid that fits, and return it or NONE.

    A higher priority beats a higher score, and a tie goes to the campaign listed first.
    """
    best = NONE
    for bid in bids_of(batch, event):
        contends = state.score[bid] > DECLINED and (best == NONE or _beats(batch, state, bid, best))
        if contends and fits(batch, state, event, bid):
            best = bid
    if best != NONE:
        campaign, charge = batch.campaign[best], charge_for(batch, state, best)
        _debit(state, campaign, charge)
        if state.advertiser[campaign] != NONE:
            _debit(state, state.advertiser[campaign], charge)
        state.wins_left[campaign] -= 1
        _count_view(state, best)
        state.winner[event], state.charged[event] = best, charge
        if len(batch.follows):
            _exclude_rivals(batch, state, event, campaign)
    return best


@compiled_in_place
def used_fraction(state: BatchState, campaign: int) -> float:
    """How far a campaign is through its tightest limit, from 0 to 1."""
    fraction = 0.0
    for account in (campaign, state.advertiser[campaign]):
        for counter in range(COUNTERS):
            if account != NONE and 0 < state.limit[account, counter] < NO_LIMIT:
                fraction = max(
                    fraction, state.used[account, counter] / state.limit[account, counter]
                )
    return fraction


@compiled_in_place
def _beats(batch: Batch, state: BatchState, bid: int, best: int) -> bool:
    ours, theirs = batch.campaign[bid], batch.campaign[best]
    if state.priority[ours] != state.priority[theirs]:
        return bool(state.priority[ours] > state.priority[theirs])
    if state.score[bid] != state.score[best]:
        return bool(state.score[bid] > state.score[best])
    return bool(ours < theirs)


@compiled_in_place
def _exclude_rivals(batch: Batch, state: BatchState, event: int, winner: int) -> None:
    """From the rest of the request. The winner may win another imp, unless it is of its pod."""
    starts, labels = state.exclusion
    later = event + 1
    while later < len(batch.follows) and batch.follows[later]:
        is_alike = batch.slots[event] > 0 and batch.pod[later] == batch.pod[event]
        for bid in bids_of(batch, later):
            campaign = batch.campaign[bid]
            is_out = campaign == winner and is_alike
            for ours in range(starts[winner], starts[winner + 1]):
                for theirs in range(starts[campaign], starts[campaign + 1]):
                    is_out |= labels[ours] == labels[theirs]
            if is_out and state.obstacle[bid] == OPEN:
                state.obstacle[bid] = _EXCLUDED
        later += 1


@compiled_in_place
def _is_capped(state: BatchState, bid: int) -> bool:
    for at in range(state.caps.shape[1]):
        if state.caps[bid, at] != NONE and state.cap_room[state.caps[bid, at]] <= 0:
            return True
    return False


@compiled_in_place
def _count_view(state: BatchState, bid: int) -> None:
    for at in range(state.caps.shape[1]):
        counter = state.caps[bid, at]
        if counter != NONE:
            for near in range(state.cap_near[counter, 0], state.cap_near[counter, 1]):
                state.cap_room[near] -= 1


@compiled_in_place
def _left(state: BatchState, account: int, counter: int) -> int:
    return int(state.limit[account, counter] - state.used[account, counter])


@compiled_in_place
def _has_room(state: BatchState, campaign: int, charge: int) -> bool:
    shared, has_room = state.advertiser[campaign], state.wins_left[campaign] > 0
    for counter in range(COUNTERS):
        use = use_of(UNIT_OF[counter], charge)
        has_room &= use <= _left(state, campaign, counter)
        has_room &= shared == NONE or use <= _left(state, shared, counter)
    return bool(has_room)


@compiled_in_place
def _money_left(state: BatchState, campaign: int) -> int:
    left, shared = NO_LIMIT, state.advertiser[campaign]
    for account in (campaign, shared):
        for counter in range(COUNTERS if account != NONE else 0):
            if UNIT_OF[counter] == MONEY:
                left = min(left, _left(state, account, counter))
    return left


@compiled_in_place
def _debit(state: BatchState, account: int, charge: int) -> None:
    for counter in range(COUNTERS):
        state.used[account, counter] += use_of(UNIT_OF[counter], charge)
