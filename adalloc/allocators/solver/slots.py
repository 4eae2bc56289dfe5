"""The solver's smoothed dual for a request with k equal slots, in which rivals do not meet.

The request's surplus is the sum of its k best rivalries' best bids. Within a rivalry the best is
smoothed by a softmax, as for a single impression. Each rivalry then takes the logistic of how far
its score is above a threshold, which is the price of a slot: the least that sells no more than k.
"""

import math
from typing import NamedTuple

import numpy as np

from adalloc.compiled import compiled, compiled_in_place
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.counters import IMPRESSIONS, MONEY

_MOST_STEPS, _TOLERANCE = 60, 1e-9  # in slots


class SlotBids(NamedTuple):
    """Request r has the bids starts[r]:starts[r + 1]. A rivalry's bids stand together."""

    slots: Ints
    starts: Ints
    # By bid.
    column: Ints
    price: Ints
    rivalry: Ints
    wins_once: Flags  # or else its rivalry may take every slot
    weight: Floats = np.zeros(0)  # by request, if not empty


@compiled_in_place
def longest_row(starts: Ints) -> int:
    most = 0
    for row in range(len(starts) - 1):
        most = max(most, starts[row + 1] - starts[row])
    return most


@compiled
def fill_slots(
    bids: SlotBids, terms: Floats, smoothing: float, taken: Floats
) -> tuple[float, float]:
    """Add each column's takings to `taken`. Returns the smoothed surplus, and the true one."""
    smooth = surplus = 0.0
    most = longest_row(bids.starts)
    gain, group = np.empty(most), np.empty(most, np.int64)  # by bid
    best, score, room = np.empty(most), np.empty(most), np.empty(most)  # by rivalry
    for request, slots in enumerate(bids.slots):
        first, count = bids.starts[request], bids.starts[request + 1] - bids.starts[request]
        groups, top_value, weight = 0, 1.0, bids.weight[request] if len(bids.weight) else 1.0
        for at in range(count):
            column, price = bids.column[first + at], bids.price[first + at]
            gain[at] = price * terms[column, 0] + terms[column, 1]
            top_value = max(top_value, price + terms[column, 2])
            if at == 0 or bids.rivalry[first + at] != bids.rivalry[first + at - 1]:
                best[groups], score[groups] = gain[at], 0
                room[groups] = 1 if bids.wins_once[first + at] else slots
                groups += 1
            group[at], best[groups - 1] = groups - 1, max(best[groups - 1], gain[at])
        temperature = smoothing * top_value

        # Scores and the threshold are in units of the temperature.
        for at in range(count):
            score[group[at]] += math.exp((gain[at] - best[group[at]]) / temperature)
        for at in range(groups):
            score[at] = best[at] / temperature + math.log(score[at])
        left, last_in, first_out = float(slots), 0.0, 0.0
        for at in np.argsort(best[:groups])[::-1]:
            if left <= 0 or best[at] <= 0:
                first_out = max(0.0, score[at])
                break
            surplus += weight * best[at] * min(left, room[at])
            left, last_in = left - room[at], score[at]
        guess = (last_in + first_out) / 2
        threshold = _threshold(score[:groups], room[:groups], slots, guess)

        smooth += weight * temperature * slots * threshold
        for at in range(groups):
            above = score[at] - threshold
            softplus = max(above, 0) + math.log1p(math.exp(-abs(above)))
            smooth += weight * temperature * room[at] * softplus
        for at in range(count):
            own = score[group[at]]
            share = math.exp(gain[at] / temperature - own) / (1 + math.exp(threshold - own))
            wins = weight * room[group[at]] * share
            taken[bids.column[first + at], MONEY] += wins * bids.price[first + at]
            taken[bids.column[first + at], IMPRESSIONS] += wins
    return smooth, surplus


@compiled_in_place
def _threshold(score: Floats, room: Floats, slots: int, guess: float) -> float:
    """By Newton's method, with bisection for a step that leaves the bracket."""
    if _excess(score, room, slots, 0.0)[0] <= _TOLERANCE:
        return 0.0
    low, high = 0.0, 0.0
    for each in score:
        high = max(high, each + math.log(len(score)) + 1)
    for _ in range(_MOST_STEPS):
        excess, slope = _excess(score, room, slots, guess)
        if abs(excess) <= _TOLERANCE:
            break
        low, high = (guess, high) if excess > 0 else (low, guess)
        guess += excess / slope
        if not low < guess < high:
            guess = (low + high) / 2
    return guess


@compiled_in_place
def _excess(score: Floats, room: Floats, slots: int, threshold: float) -> tuple[float, float]:
    """How many slots too many are sold, and how fast that falls as the threshold rises."""
    excess, slope = -float(slots), 0.0
    for at in range(len(score)):
        share = 1 / (1 + math.exp(threshold - score[at]))
        excess, slope = excess + room[at] * share, slope + room[at] * share * (1 - share)
    return excess, slope
