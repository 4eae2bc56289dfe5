"""The equal slots of one request, as allocators and plans see them."""

import numpy as np

from adalloc.compiled import compiled
from adalloc.model.arrays import Flags, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.columns import FIXED
from adalloc.model.draws import scramble, uniform
from adalloc.model.money import NO_LIMIT

_DEALING_STREAM = 1 << 41  # of an event's random numbers


def equal_slots(batch: Batch, catalog: Catalog) -> Ints:
    """By event: how many it stands for, where the first of a request's can stand for them all.

    That is so for equal slots, and for imps that have the same bids. Imps among which there is
    nothing to exclude stand alone.
    """
    return _equal_slots(batch, catalog.has_exclusion)


def rivalries(batch: Batch, catalog: Catalog) -> Ints:
    """By bid: a small number that it shares with those that it cannot win beside in equal slots."""
    rivalry = catalog.rivalry[batch.campaign]
    if len(batch.ad):
        product = catalog.ads.product[batch.ad]
        goes_by_product = (product != NONE) & ~catalog.has_exclusion[batch.campaign]
        rivalry = np.where(goes_by_product, len(catalog.ids) + product, rivalry)
    return _numbered(rivalry, np.full(2 << len(rivalry).bit_length(), NONE))


def dealt(batch: Batch, is_eligible: Flags, catalog: Catalog) -> Flags:
    """By bid: whether a plan, in which every event stands alone, may give it this slot.

    A request's bidders are dealt out among its slots like cards, the most valuable first and rivals
    together. Each then has one slot to win, as it does in serving, and the best do not meet. A
    request's slots have one draw, so each makes the same deal, and takes its own hand of it.

    What a limited campaign's value comes to after its prices is not known yet, so it is ranked by a
    random part of it. Always on top, it would never meet the bids that it must in truth displace.

    The bids of auctions stay in every slot, since their prices depend on who comes next.
    """
    value = (batch.use + catalog.penalty[batch.campaign] + 1) * is_eligible
    limited = np.append((catalog.limit != NO_LIMIT).any(axis=1), False)
    is_limited = limited[: len(catalog.ids)] | limited[catalog.advertiser]
    is_fixed = catalog.pays[batch.campaign] == FIXED
    kept = _dealt(batch, value * is_fixed, rivalries(batch, catalog), is_limited)
    return np.asarray(kept | ~is_fixed)


@compiled
def _numbered(keys: Ints, first_with: Ints) -> Ints:
    """Number the keys as they first come. `first_with` is an empty hash table."""
    number, count, mask = np.empty(len(keys), np.int64), 0, len(first_with) - 1
    for at, key in enumerate(keys):
        place = scramble(key) & mask
        while first_with[place] != NONE and keys[first_with[place]] != key:
            place = (place + 1) & mask
        if first_with[place] == NONE:
            first_with[place], number[at], count = at, count, count + 1
        else:
            number[at] = number[first_with[place]]
    return number


@compiled
def _equal_slots(batch: Batch, has_exclusion: Flags) -> Ints:
    count, first = np.ones(len(batch.time), np.int64), 0
    for event in range(1, len(count)):
        ours = slice(batch.starts[event], batch.starts[event + 1])
        theirs = slice(batch.starts[first], batch.starts[first + 1])
        if (
            batch.follows[event]
            and batch.pod[event] == batch.pod[first]
            and np.array_equal(batch.campaign[ours], batch.campaign[theirs])
            and np.array_equal(batch.use[ours], batch.use[theirs])
            and (batch.slots[event] or has_exclusion[batch.campaign[ours]].any())
        ):
            count[first], count[event] = count[first] + 1, 0
        else:
            first = event
    return count


@compiled
def _dealt(batch: Batch, value: Ints, rivalry: Ints, is_limited: Flags) -> Flags:
    kept, hand_of = np.ones(len(value), np.bool_), np.full(len(rivalry), NONE)
    for event, slots in enumerate(batch.slots):
        if slots < 2:
            continue
        first, end, draw = batch.starts[event], batch.starts[event + 1], batch.draw[event]
        rivalries, rank = rivalry[first:end], np.empty(end - first)
        for at, campaign in enumerate(batch.campaign[first:end]):
            left = uniform(draw, 0, _DEALING_STREAM + campaign) ** 2 if is_limited[campaign] else 1
            rank[at] = -value[first + at] * left
        # The sample may end within a request, so the best hand must not always be the first's.
        ours, turn = (batch.slot[event] + draw) % slots, 0
        for at in np.argsort(rank):
            if hand_of[rivalries[at]] == NONE:  # assign in snake order
                hand_of[rivalries[at]] = min(turn, 2 * slots - 1 - turn)
                turn = (turn + 1) % (2 * slots)
            kept[first + at] = hand_of[rivalries[at]] == ours
        hand_of[rivalries] = NONE
    return kept
