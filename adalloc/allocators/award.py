"""The one feasibility check, and the one place where a batch is charged.

An allocator's loop scores the bids of an event and then calls `award`. Only `award` picks a
winner, and only among bids that fit, so no scoring rule can overspend. It also sets an
auction's price, by a generalised second price that is the same under every allocator.
"""

import math
from typing import NamedTuple

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Codes, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE
from adalloc.model.columns import FIXED, SECOND_PRICE
from adalloc.model.counters import COUNTERS, DAILY_MONEY, MONEY, UNIT_OF
from adalloc.model.decision import Reason
from adalloc.model.money import NO_LIMIT

OPEN = 0
DECLINED = -np.inf
ROUNDING = 1e-4  # a price is rounded up, but not for so little, which may be a float's error

_CAPPED = int(Reason.FREQUENCY_CAP)
_EXCLUDED = int(Reason.EXCLUDED)
_SPENT = int(Reason.LIMIT_REACHED)
_BELOW_FLOOR = int(Reason.BELOW_FLOOR)
_EMPTY = np.zeros(0, np.int64)


class AuctionState(NamedTuple):
    """For a batch with auctions or outside demand. In any other, the arrays are empty."""

    # By campaign.
    pays: Ints = _EMPTY
    owner: Ints = _EMPTY
    # By bid: what it competes with. That is its value, unless the allocator lowers it to pace it.
    offer: Floats = np.zeros(0)
    # By event.
    share: Floats = np.zeros(0)  # of the winner's bid that it pays; NaN if outside demand won
    rival: Ints = _EMPTY  # the bid that set the price, or NONE

    passback_priority: int = 0


class BatchState(NamedTuple):
    """The working state of one batch, all of whose events fall on the same local dates."""

    # By account. `used`, `notes` and `wins_left` are set only for those that bid in the batch.
    limit: Ints
    used: Ints
    notes: Ints  # the allocator's own counters for the day; changes are committed with the charges
    # By campaign.
    campaign_resources: tuple[Ints, Ints, Ints]  # as in the catalog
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
    exclusion: tuple[Ints, Ints] = _EMPTY, _EMPTY  # the catalog's, if it has requests
    day_rate: Ints = _EMPTY  # by campaign, if any is sold by the day
    product: Ints = _EMPTY  # by ad, if the batch has ads
    market: AuctionState = AuctionState()


@compiled_in_place
def bids_of(batch: Batch, event: int) -> range:
    return range(batch.starts[event], batch.starts[event + 1])


@compiled_in_place
def resources_of(state: BatchState, campaign: int) -> range:
    """The places of the limits that a win of this campaign counts against, for `resource_at`."""
    starts = state.campaign_resources[0]
    return range(starts[campaign], starts[campaign + 1])


@compiled_in_place
def resource_at(state: BatchState, place: int) -> tuple[int, int]:
    """Return its account and its counter."""
    _, account, counter = state.campaign_resources
    return account[place], counter[place]


@compiled_in_place
def floor_of(batch: Batch, event: int, bid: int) -> int:
    return int(batch.bid_floor[bid] if len(batch.bid_floor) else batch.floor[event])


@compiled_in_place
def is_below_floor(batch: Batch, event: int, bid: int) -> bool:
    if len(batch.least) and batch.least[bid] > 1:
        return True
    return bool(batch.charge[bid] < floor_of(batch, event, bid))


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
    """The most that it is billed if it wins. A day's rate falls on that day's first win."""
    charge: int = batch.charge[bid]
    campaign = batch.campaign[bid]
    if len(state.day_rate) and state.day_rate[campaign]:
        return int(max(0, state.day_rate[campaign] - state.used[campaign, DAILY_MONEY]))
    return min(charge, _money_left(state, campaign)) if state.remainder else charge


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
    if len(batch.passback) and _passes_back(batch, state, event, best):
        state.market.share[event] = math.nan
        return NONE
    if best != NONE:
        campaign, charge = batch.campaign[best], charge_for(batch, state, best)
        if len(state.market.pays) and state.market.pays[campaign] != FIXED:
            state.market.share[event] = share = _share_to_pay(batch, state, event, best)
            charge = min(charge, math.ceil(batch.charge[best] * share - ROUNDING))
        _debit(state, campaign, charge)
        if state.advertiser[campaign] != NONE:
            _debit(state, state.advertiser[campaign], charge)
        state.wins_left[campaign] -= 1
        _count_view(state, best)
        state.winner[event], state.charged[event] = best, charge
        if len(batch.follows):
            _exclude_rivals(batch, state, event, best)
    return best


@compiled_in_place
def used_fraction(state: BatchState, campaign: int) -> float:
    """How far a campaign is through its tightest limit, from 0 to 1."""
    fraction = 0.0
    for place in resources_of(state, campaign):
        account, counter = resource_at(state, place)
        if state.limit[account, counter] > 0:
            fraction = max(fraction, state.used[account, counter] / state.limit[account, counter])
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
def _passes_back(batch: Batch, state: BatchState, event: int, best: int) -> bool:
    """Whether outside demand beats the best bid, as it does any of a lower priority."""
    if batch.passback[event] == 0 or best == NONE:
        return bool(batch.passback[event] > 0)
    above = state.priority[batch.campaign[best]] - state.market.passback_priority
    return bool(above < 0 or (above == 0 and state.market.offer[best] < batch.passback[event]))


@compiled_in_place
def _share_to_pay(batch: Batch, state: BatchState, event: int, winner: int) -> float:
    """Of its bid: the least that would have kept the slot, or for a target return all it offers."""
    market, ours, value = state.market, batch.campaign[winner], max(batch.use[winner], 1)
    most = min(market.offer[winner] / value, 1.0)
    if market.pays[ours] != SECOND_PRICE:
        return float(max(most, batch.least[winner]))
    beaten = 0.0
    if len(batch.passback) and state.priority[ours] == market.passback_priority:
        beaten = float(batch.passback[event])
    for bid in bids_of(batch, event):
        theirs = batch.campaign[bid]
        is_rival = state.priority[theirs] == state.priority[ours]
        is_rival &= market.owner[theirs] != market.owner[ours]
        if is_rival and market.offer[bid] > beaten and fits(batch, state, event, bid):
            beaten, market.rival[event] = market.offer[bid], bid
    return float(max(min(beaten / value, most), batch.least[winner]))


@compiled_in_place
def _exclude_rivals(batch: Batch, state: BatchState, event: int, won: int) -> None:
    """From the rest of the request. A product wins once. A campaign may win again with another
    product, or in another imp that is not of its pod."""
    starts, labels = state.exclusion
    later, winner = event + 1, batch.campaign[won]
    product = state.product[batch.ad[won]] if len(batch.ad) else NONE
    while later < len(batch.follows) and batch.follows[later]:
        is_alike = batch.slots[event] > 0 and batch.pod[later] == batch.pod[event]
        for bid in bids_of(batch, later):
            campaign = batch.campaign[bid]
            is_out = campaign == winner and is_alike
            if product != NONE and state.product[batch.ad[bid]] != NONE:
                is_out = state.product[batch.ad[bid]] == product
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
