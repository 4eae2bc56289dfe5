"""The one feasibility check, and the one place where a batch is charged.

An allocator's loop scores the bids of an event and then calls `award`. Only `award` picks a
winner, and only among bids that fit, so no scoring rule can overspend.
"""

from typing import NamedTuple

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Codes, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import (
    DAILY_IMPRESSIONS,
    DAILY_MONEY,
    NONE,
    TOTAL_IMPRESSIONS,
    TOTAL_MONEY,
)
from adalloc.model.decision import Reason
from adalloc.model.money import NO_LIMIT

OPEN = 0
DECLINED = -np.inf

_CAPPED = int(Reason.FREQUENCY_CAP)
_SPENT = int(Reason.LIMIT_REACHED)
_BELOW_FLOOR = int(Reason.BELOW_FLOOR)


class Book(NamedTuple):
    """The working state of one batch, all of whose events fall on the same local dates."""

    # By account.
    limit: Ints
    used: Ints
    notes: Ints  # the allocator's own counters for the day; changes are committed with the charges
    # By campaign.
    advertiser: Ints
    priority: Ints
    penalty: Ints
    # By bid.
    obstacle: Codes  # OPEN, or the Reason that the bid cannot win
    score: Floats  # DECLINED until the allocator says otherwise
    cap: Ints  # its place in `cap_room`, or NONE
    # By user, campaign and period.
    cap_room: Ints
    # By event.
    pace: Ints  # the time that the whole stream has reached, and so the ledger
    winner: Ints  # a bid, or NONE
    charged: Ints

    remainder: bool  # whether a bid larger than the money left may win, and pay what is left


@compiled_in_place
def bids_of(batch: Batch, event: int) -> range:
    return range(batch.starts[event], batch.starts[event + 1])


@compiled_in_place
def value_of(batch: Batch, book: Book, bid: int) -> int:
    """What a win is worth: its price, and the penalty for under-delivery that it avoids."""
    return batch.price[bid] + book.penalty[batch.campaign[bid]]  # type: ignore[no-any-return]


@compiled_in_place
def charge_for(batch: Batch, book: Book, bid: int) -> int:
    price: int = batch.price[bid]
    return min(price, _money_left(book, batch.campaign[bid])) if book.remainder else price


@compiled_in_place
def fits(batch: Batch, book: Book, event: int, bid: int) -> bool:
    """Whether every limit covers this bid. If not, the reason is left in `book.obstacle`."""
    if book.obstacle[bid] != OPEN:
        return False
    campaign = batch.campaign[bid]
    charge = charge_for(batch, book, bid)
    if book.cap[bid] != NONE and book.cap_room[book.cap[bid]] <= 0:
        book.obstacle[bid] = _CAPPED
    elif (
        max(charge, min(batch.price[bid], 1)) > _money_left(book, campaign)
        or _left(book, campaign, DAILY_IMPRESSIONS) < 1
        or _left(book, campaign, TOTAL_IMPRESSIONS) < 1
    ):
        book.obstacle[bid] = _SPENT
    elif charge < batch.floor[event]:
        book.obstacle[bid] = _BELOW_FLOOR
    return bool(book.obstacle[bid] == OPEN)


@compiled_in_place
def award(batch: Batch, book: Book, event: int) -> int:
    """Charge the best scored bid that fits, and return it or NONE.

    A higher priority beats a higher score, and a tie goes to the campaign listed first.
    """
    best = NONE
    for bid in bids_of(batch, event):
        contends = book.score[bid] > DECLINED and (best == NONE or _beats(batch, book, bid, best))
        if contends and fits(batch, book, event, bid):
            best = bid
    if best != NONE:
        campaign, charge = batch.campaign[best], charge_for(batch, book, best)
        _debit(book, campaign, charge)
        if book.advertiser[campaign] != NONE:
            _debit(book, book.advertiser[campaign], charge)
        if book.cap[best] != NONE:
            book.cap_room[book.cap[best]] -= 1
        book.winner[event], book.charged[event] = best, charge
    return best


@compiled_in_place
def used_fraction(book: Book, campaign: int) -> float:
    """How far a campaign is through its tightest limit, from 0 to 1."""
    fraction = 0.0
    for account in (campaign, book.advertiser[campaign]):
        for counter in range(4):
            if account != NONE and 0 < book.limit[account, counter] < NO_LIMIT:
                fraction = max(fraction, book.used[account, counter] / book.limit[account, counter])
    return fraction


@compiled_in_place
def _beats(batch: Batch, book: Book, bid: int, best: int) -> bool:
    ours, theirs = batch.campaign[bid], batch.campaign[best]
    if book.priority[ours] != book.priority[theirs]:
        return bool(book.priority[ours] > book.priority[theirs])
    if book.score[bid] != book.score[best]:
        return bool(book.score[bid] > book.score[best])
    return bool(ours < theirs)


@compiled_in_place
def _left(book: Book, account: int, counter: int) -> int:
    return int(book.limit[account, counter] - book.used[account, counter])


@compiled_in_place
def _money_left(book: Book, campaign: int) -> int:
    left = min(_left(book, campaign, DAILY_MONEY), _left(book, campaign, TOTAL_MONEY))
    shared = book.advertiser[campaign]
    if shared != NONE:
        left = min(left, _left(book, shared, DAILY_MONEY), _left(book, shared, TOTAL_MONEY))
    return left


@compiled_in_place
def _debit(book: Book, account: int, charge: int) -> None:
    book.used[account, DAILY_MONEY] += charge
    book.used[account, TOTAL_MONEY] += charge
    book.used[account, DAILY_IMPRESSIONS] += 1
    book.used[account, TOTAL_IMPRESSIONS] += 1
