"""Who comes in a usual week: kinds of event, and each one's share of every hour.

A kind's share is its share of that hour on any day, times a factor for the weekday. The factor
departs from 1 only as far as sampling noise cannot explain, so a thin sample does not make one day
of a flight look better than the next.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from adalloc.model.arrays import Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.periods import DAY, HOUR
from adalloc.solver.dual import Bids
from adalloc.trainer.correction import Sums, shrunk_ratios
from adalloc.trainer.flights.thinning import thinned
from adalloc.trainer.history import History
from adalloc.trainer.merging import fingerprints
from adalloc.trainer.traffic import Traffic, numbered, sums_by

# How many bids are read from the sample, and how many the kinds may have: at least, and a campaign.
_READ, _READ_A_CAMPAIGN = 300_000, 600
_KEPT, _KEPT_A_CAMPAIGN = 20_000, 60
_RAKING_ROUNDS = 3


class Audience(NamedTuple):
    """Hours and days are UTC, and day 0 of the week is that of the epoch."""

    kinds: Batch  # one event of each kind, with the bids that meet its floor
    by_hour: Floats  # by kind and hour of the day
    by_weekday: Floats  # by kind and day of the week
    rarity: Floats  # by kind: one over the traffic of its rarest bidder
    evidence: Floats  # by campaign: how many sampled events, of equal weight, its traffic rests on


def audience_of(history: History, campaigns: int) -> Audience:
    buckets = np.array(sorted(history.counts), np.int64)
    count = history.count(buckets)
    events = max(_READ, _READ_A_CAMPAIGN * campaigns) / history.bids_an_event
    batch, weight = history.seen(buckets, np.ceil(events * count / count.sum()).astype(np.int64))
    batch = batch.keep_bids(batch.charge >= batch.floor[batch.event])

    kind, first = numbered(fingerprints(Bids(weight, batch.starts, batch.campaign, batch.use)))
    kinds = Traffic(batch.take(first), sums_by(kind, weight))
    rarity = _rarity(kinds, campaigns)
    kept, factor = _affordable(kinds, rarity, campaigns)
    number = np.full(len(first), -1)
    number[kept] = np.arange(len(kept))
    stays = np.flatnonzero(number[kind] >= 0)
    kind, time = number[kind[stays]], batch.time[stays]
    weight, kinds = weight[stays] * factor[kind], kinds.take(kept)

    hour, weekday = time // HOUR % 24, time // DAY % 7
    by_hour = _table(kind, hour, weight, len(kept), 24)
    by_hour[:, ~by_hour.any(axis=0)] = by_hour.sum(axis=1, keepdims=True)  # hours not yet seen
    by_hour /= np.maximum(by_hour.sum(axis=0), 1e-9)
    volume = _table(hour, weekday, weight, 24, 7)
    expected = by_hour @ volume
    seen, variance = (_table(kind, weekday, each, len(kept), 7) for each in (weight, weight**2))
    by_weekday = _weekday_factors(kinds, seen, variance, expected, campaigns)
    for _ in range(_RAKING_ROUNDS):  # the factors move a kind between days, and keep its total
        made = by_hour @ (volume / np.maximum(by_hour.T @ by_weekday, 1e-12)) * by_weekday
        by_hour *= (seen.sum(axis=1) / np.maximum(made.sum(axis=1), 1e-12))[:, None]
    total, noise = (
        sums_by(kinds.batch.campaign, each.sum(axis=1)[kinds.batch.event], campaigns)
        for each in (seen, variance)
    )
    evidence = total**2 / np.maximum(noise, 1e-9)
    return Audience(kinds.batch, by_hour, by_weekday, rarity[kept], evidence)


def _rarity(kinds: Traffic, campaigns: int) -> Floats:
    offered = sums_by(kinds.batch.campaign, kinds.bid_weight, campaigns)
    rarity = np.full(kinds.batch.size, 1 / max(kinds.volume, 1))
    np.maximum.at(rarity, kinds.batch.event, 1 / offered[kinds.batch.campaign])
    return rarity


def _affordable(kinds: Traffic, rarity: Floats, campaigns: int) -> tuple[Ints, Floats]:
    """Where events carry their own bids, each is a kind. A narrow campaign keeps more of its."""
    order = np.lexsort((kinds.batch.time % DAY, kinds.kinds))
    cost = np.diff(kinds.batch.starts)[order] + 1
    budget = max(_KEPT, _KEPT_A_CAMPAIGN * campaigns)
    kept, factor = thinned((kinds.weight * rarity)[order], cost, budget)
    return order[kept], factor


def _weekday_factors(
    kinds: Traffic, seen: Floats, variance: Floats, expected: Floats, campaigns: int
) -> Floats:
    """First by set of bidders. Then by campaign, which still tells where each set is rare."""
    batch, bidders = kinds.batch, numbered(kinds.kinds)[0]
    each = np.arange(batch.size)
    sets = sparse.csr_array((np.ones(batch.size), (bidders, each)))
    bids = sparse.csr_array(
        (np.ones(len(batch.campaign)), batch.campaign, batch.starts), (batch.size, campaigns)
    )
    factor = _ratios(sets @ seen, sets @ variance, sets @ expected)[bidders]
    sizes = np.maximum(np.diff(batch.starts), 1)[:, None]
    for _ in range(_RAKING_ROUNDS):
        ratio = _ratios(bids.T @ seen, bids.T @ variance, bids.T @ (expected * factor))
        if (ratio == 1).all():
            break
        factor *= np.exp(bids @ np.log(ratio) / sizes)
    return np.asarray(factor)


def _ratios(seen: Floats, variance: Floats, expected: Floats) -> Floats:
    """By group and weekday. What is expected rests on all the days, so it counts as exact."""
    exact = np.zeros(len(seen))
    days = zip(seen.T, variance.T, expected.T, strict=True)
    return np.stack([shrunk_ratios(Sums(s, v), Sums(e, exact)) for s, v, e in days], axis=1)


def _table(row: Ints, column: Ints, weight: Floats, rows: int, columns: int) -> Floats:
    return sums_by(row * columns + column, weight, rows * columns).reshape(rows, columns)
