"""How recent traffic differs from what history foretold, as a correction to the forecast.

Each difference is shrunk towards none by as much as sampling noise could explain, so on a day
like yesterday the correction does nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from adalloc.compiled import compiled
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.trainer.traffic import Traffic, numbered, sums_by

_RAKING_ROUNDS = 6
_SIGMAS = 3.0
_MOST_TILT = 3.0  # so that no one event comes to stand for a campaign
_FEWEST_BIDS = 30  # for their mean to be about normal


class Correction:
    """Learned from traffic that was seen and traffic, of the same volume, that was expected."""

    def __init__(self, seen: Traffic, expected: Traffic, campaigns: int) -> None:
        hashes = np.append(seen.kinds, expected.kinds)
        kind, first = numbered(hashes)
        self._kinds = hashes[first]
        seen_kind, expected_kind = np.split(kind, [seen.batch.size])

        # Kinds of event that history lacks. Some always turn up by chance: by Good and Turing's
        # estimate, about as many as history saw only once.
        times_expected = np.bincount(expected_kind, minlength=len(self._kinds))
        is_new = times_expected[seen_kind] == 0
        by_chance = _share(expected, times_expected[expected_kind] == 1)
        noise = _SIGMAS * math.sqrt(by_chance / max(1, min(len(seen_kind), len(expected_kind))))
        self.novelty = max(0.0, _share(seen, is_new) - by_chance - noise) / max(1 - by_chance, 0.25)
        self.novel = seen.take(np.flatnonzero(is_new & (self.novelty > 0)))
        if self.novelty > 0:
            seen = seen.scaled(np.where(is_new, by_chance / _share(seen, is_new), 1.0))

        self._kind_ratio = shrunk_ratios(
            _by_kind(seen, seen_kind, len(first)), _by_kind(expected, expected_kind, len(first))
        )
        expected = expected.scaled(self._kind_ratio[expected_kind])
        self._tilt = _rake(seen, expected, campaigns)
        expected = _tilted(expected, self._tilt)
        self._rescale = seen.volume / expected.volume if expected.volume else 1.0
        self._price_ratio = _price_ratios(seen, expected, campaigns)

    def apply(self, traffic: Traffic) -> Traffic:
        """Reweight and reprice history's events. They then stand for all but `novelty`."""
        if (self._kind_ratio != 1).any():
            known = len(self._kinds)
            kind = numbered(np.append(self._kinds, traffic.kinds))[0][known:]
            traffic = traffic.scaled(np.append(self._kind_ratio, 1.0)[np.minimum(kind, known)])
        batch, weight = _tilted(traffic, self._tilt).scaled(self._rescale)
        if (self._price_ratio != 1).any():
            use = np.rint(batch.use * self._price_ratio[batch.campaign]).astype(np.int64)
            batch = batch._replace(charge=use, use=use)
        return Traffic(batch, weight)


def _share(traffic: Traffic, chosen: Flags) -> float:
    return float(traffic.weight[chosen].sum()) / traffic.volume if traffic.volume else 0.0


class Sums(NamedTuple):
    """By group: the weight of its events, and the variance that sampling gives that."""

    weight: Floats
    variance: Floats


def _by_kind(traffic: Traffic, kind: Ints, kinds: int) -> Sums:
    return Sums(*(sums_by(kind, traffic.weight**power, kinds) for power in (1, 2)))


def shrunk_ratios(seen: Sums, expected: Sums) -> Floats:
    """Seen over expected for each group, by empirical Bayes."""
    found, foretold, groups = seen.weight, expected.weight, len(seen.weight)
    variance = seen.variance + expected.variance
    size = (found + foretold) / 2
    present = size > 0
    if not present.any():
        return np.ones(groups)
    chance = (variance / np.where(present, size, 1))[present]
    excess = ((found - foretold)[present] ** 2 / size[present] - chance).sum()
    spread = (excess - _SIGMAS * math.sqrt(2 * (chance**2).sum())) / size.sum()
    if spread <= 0:
        return np.ones(groups)
    prior = np.sum(variance) / size.sum() / spread
    return np.asarray((found + prior) / (foretold + prior))


def _rake(seen: Traffic, expected: Traffic, campaigns: int) -> Floats:
    """By campaign, the log of a factor on events that it bids for, to match what it was offered.

    This is what is left to learn from when nearly every event has its own set of bidders.
    """
    tilt = np.zeros(campaigns)
    offered = Sums(*_moments(*seen, campaigns).T[:2])
    bids_an_event = max(1.0, len(expected.batch.use) / max(1, expected.batch.size))
    for _ in range(_RAKING_ROUNDS):
        ratio = shrunk_ratios(offered, Sums(*_moments(*_tilted(expected, tilt), campaigns).T[:2]))
        if (ratio == 1).all():
            break
        tilt += np.log(ratio) / bids_an_event
    return tilt


def _tilted(traffic: Traffic, tilt: Floats) -> Traffic:
    if not tilt.any():
        return traffic
    exponent = _summed_over_bids(traffic.batch, tilt)
    return traffic.scaled(np.exp(np.clip(exponent, -_MOST_TILT, _MOST_TILT)))


def _price_ratios(seen: Traffic, expected: Traffic, campaigns: int) -> Floats:
    """By campaign, how its bids have changed, where the change is beyond doubt."""
    (now, now_error), (then, then_error) = (_mean_bids(t, campaigns) for t in (seen, expected))
    sure = (np.abs(now - then) > _SIGMAS * np.sqrt(now_error + then_error) + 0.5) & (then > 0)
    return np.where(sure, now / np.where(sure, then, 1), 1.0)


def _mean_bids(traffic: Traffic, campaigns: int) -> tuple[Floats, Floats]:
    """By campaign: the mean bid, and the variance of that mean, which is inf on few bids."""
    weight, squares, money, money_squared = _moments(*traffic, campaigns).T
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, bids = money / weight, weight**2 / squares
        variance = np.maximum(money_squared / weight - mean**2, 0) / bids
    return np.nan_to_num(mean), np.where(bids >= _FEWEST_BIDS, variance, np.inf)


@compiled
def _moments(batch: Batch, weight: Floats, campaigns: int) -> Floats:
    """By campaign, sums over its bids of weight, weight², weight × price and weight × price²."""
    sums = np.zeros((campaigns, 4))
    for event, each in enumerate(weight):
        for bid in range(batch.starts[event], batch.starts[event + 1]):
            campaign, price = batch.campaign[bid], batch.use[bid]
            sums[campaign, 0] += each
            sums[campaign, 1] += each * each
            sums[campaign, 2] += each * price
            sums[campaign, 3] += each * price * price
    return sums


@compiled
def _summed_over_bids(batch: Batch, by_campaign: Floats) -> Floats:
    sums = np.zeros(len(batch.time))
    for event in range(len(sums)):
        for bid in range(batch.starts[event], batch.starts[event + 1]):
            sums[event] += by_campaign[batch.campaign[bid]]
    return sums
