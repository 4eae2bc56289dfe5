"""The loop of `potentials`: choose by the potentials, move them, and sell what they leave."""

import math
from typing import NamedTuple

from adalloc.allocators.award import DECLINED, OPEN, BatchState, award, bids_of, fits, value_of
from adalloc.allocators.day import TICKS
from adalloc.allocators.potentials.exponential import price
from adalloc.allocators.potentials.tables import FREE, PROFIT
from adalloc.allocators.weighted_balance import balanced_score
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE
from adalloc.model.counters import IMPRESSIONS, MONEY
from adalloc.model.decision import Reason

_LONGEST_MOVE = 16.0  # of a logarithm by one win; it binds only far outside the theorems
_SPENT = int(Reason.LIMIT_REACHED)


class PotentialRates(NamedTuple):
    """One period's constants. A log potential is start + gain × use − step × requests."""

    # By account, for its money, its wins and its kind of profit.
    start: Floats
    gain: Floats
    step: Ints  # in ticks; a kind's step is shared among its campaigns
    kind: Ints  # by account
    kind_step: Ints
    takes_leftovers: Flags  # by campaign
    printed: bool  # if so, the potentials move as if no leftover had been sold


@compiled_in_place
def allocate_by_potentials(
    batch: Batch,
    state: BatchState,
    rates: PotentialRates,
    moved: Ints,
    by_kind: Ints,
    events: tuple[int, int],
) -> None:
    """`moved` takes each win at once, and the caller takes off the steps of all the requests."""
    for event in range(*events):
        picked = _pick(batch, state, rates, moved, by_kind, event, event - events[0] + 1)
        if picked != NONE and state.obstacle[picked] == OPEN:
            won = award(batch, state, event)
        else:
            if picked != NONE:
                _record(state, rates, moved, by_kind, batch.campaign[picked], batch.use[picked])
            won = _sell_leftover(batch, state, rates.takes_leftovers, event)
            if rates.printed:
                continue
        if won != NONE:
            use = min(batch.use[won], state.charged[event]) if state.remainder else batch.use[won]
            _record(state, rates, moved, by_kind, batch.campaign[won], use)


@compiled_in_place
def sell_leftovers(
    batch: Batch, state: BatchState, takes_leftovers: Flags, events: tuple[int, int]
) -> None:
    for event in range(*events):
        _sell_leftover(batch, state, takes_leftovers, event)


@compiled_in_place
def _sell_leftover(batch: Batch, state: BatchState, takes_leftovers: Flags, event: int) -> int:
    for bid in bids_of(batch, event):
        sells = takes_leftovers[batch.campaign[bid]] and fits(batch, state, event, bid)
        state.score[bid] = balanced_score(batch, state, bid) if sells else DECLINED
    return award(batch, state, event)


@compiled_in_place
def _pick(
    batch: Batch,
    state: BatchState,
    rates: PotentialRates,
    moved: Ints,
    by_kind: Ints,
    event: int,
    requests: int,
) -> int:
    """Score the bids, and return the best. One whose budget went on leftovers still contends."""
    picked, best = NONE, (-(2**62), -math.inf)
    for bid in bids_of(batch, event):
        campaign = batch.campaign[bid]
        if not fits(batch, state, event, bid) and not (
            rates.printed and rates.takes_leftovers[campaign] and state.obstacle[bid] == _SPENT
        ):
            continue
        kind = rates.kind[campaign]
        ticks = by_kind[kind] - requests * rates.kind_step[kind]
        reward = rates.start[campaign, PROFIT] + ticks / TICKS
        surplus, has_cost = float(value_of(batch, state, bid)), False
        for account in (campaign, state.advertiser[campaign]):
            for unit, use in ((MONEY, batch.use[bid]), (IMPRESSIONS, 1)):
                if account != NONE and rates.start[account, unit] > FREE:
                    ticks = moved[account, unit] - requests * rates.step[account, unit]
                    surplus -= use * price(rates.start[account, unit] + ticks / TICKS, reward)
                    has_cost = True
        if len(state.day_rate) and state.day_rate[campaign]:
            surplus = 1.0  # it pays for the whole day, though no one win is worth anything
        # A spent campaign with no cost is newer than the plan, and nothing would end its turn.
        if surplus > 0 and (state.obstacle[bid] == OPEN or has_cost):
            rank = (state.priority[campaign], reward + math.log(surplus))
            if state.obstacle[bid] == OPEN:
                state.score[bid] = rank[1]
            if rank > best:
                picked, best = bid, rank
    return picked


@compiled_in_place
def _record(
    state: BatchState, rates: PotentialRates, moved: Ints, by_kind: Ints, campaign: int, money: int
) -> None:
    for account in (campaign, state.advertiser[campaign]):
        if account != NONE:
            moved[account, MONEY] += _in_ticks(rates.gain[account, MONEY] * money)
            moved[account, IMPRESSIONS] += _in_ticks(rates.gain[account, IMPRESSIONS])
    fall = _in_ticks(rates.gain[campaign, PROFIT] * (money + state.penalty[campaign]))
    moved[campaign, PROFIT] += fall
    by_kind[rates.kind[campaign]] += fall


@compiled_in_place
def _in_ticks(move: float) -> int:
    return round(max(-_LONGEST_MOVE, min(move, _LONGEST_MOVE)) * TICKS)
