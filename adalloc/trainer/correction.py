"""How recent traffic differs from what history foretold, as a correction to the forecast.

Each difference is shrunk towards none by as much as sampling noise could explain, so on a day
like yesterday the correction does nothing.
"""

import math

import numpy as np

from adalloc.model.arrays import Floats, Ints
from adalloc.trainer.traffic import Traffic

_RAKING_ROUNDS = 6
_SIGMAS = 3.0


class Correction:
    """Learned from traffic that was seen and traffic, of the same volume, that was expected."""

    def __init__(self, seen: Traffic, expected: Traffic, campaigns: int) -> None:
        self._kinds, kind = np.unique(np.append(seen.kinds, expected.kinds), return_inverse=True)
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

        self._kind_ratio = _ratios(
            (seen_kind, seen.weight), (expected_kind, expected.weight), len(self._kinds)
        )
        expected = expected.scaled(self._kind_ratio[expected_kind])
        self._tilt = _rake(seen, expected, campaigns)
        expected = _tilted(expected, self._tilt)
        self._rescale = seen.volume / expected.volume if expected.volume else 1.0
        self._price_ratio = _price_ratios(seen, expected, campaigns)

    def apply(self, traffic: Traffic) -> Traffic:
        """Reweight and reprice history's events. They then stand for all but `novelty`."""
        if (self._kind_ratio != 1).any():
            kinds = traffic.kinds
            at = np.minimum(np.searchsorted(self._kinds, kinds), len(self._kinds) - 1)
            traffic = traffic.scaled(np.where(self._kinds[at] == kinds, self._kind_ratio[at], 1))
        batch, weight = _tilted(traffic, self._tilt).scaled(self._rescale)
        if (self._price_ratio != 1).any():
            price = np.rint(batch.price * self._price_ratio[batch.campaign]).astype(np.int64)
            batch = batch._replace(price=price)
        return Traffic(batch, weight)


def _share(traffic: Traffic, chosen: np.ndarray) -> float:
    return float(traffic.weight[chosen].sum()) / traffic.volume if traffic.volume else 0.0


def _ratios(seen: tuple[Ints, Floats], expected: tuple[Ints, Floats], groups: int) -> Floats:
    """Seen over expected for each group, by empirical Bayes, from (group, weight) pairs."""
    found, foretold = (np.bincount(group, weight, groups) for group, weight in (seen, expected))
    variance = sum(np.bincount(group, weight**2, groups) for group, weight in (seen, expected))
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
    offered = seen.batch.campaign, seen.bid_weight
    bids_an_event = max(1.0, len(expected.batch.price) / max(1, expected.batch.size))
    for _ in range(_RAKING_ROUNDS):
        tilted = _tilted(expected, tilt)
        ratio = _ratios(offered, (tilted.batch.campaign, tilted.bid_weight), campaigns)
        if (ratio == 1).all():
            break
        tilt += np.log(ratio) / bids_an_event
    return tilt


def _tilted(traffic: Traffic, tilt: Floats) -> Traffic:
    if not tilt.any():
        return traffic
    batch = traffic.batch
    exponent = np.bincount(batch.event, tilt[batch.campaign], batch.size)
    return traffic.scaled(np.exp(np.clip(exponent, -3, 3)))


def _price_ratios(seen: Traffic, expected: Traffic, campaigns: int) -> Floats:
    """By campaign, how its bids have changed, where the change is beyond doubt."""
    (now, now_error), (then, then_error) = (_mean_bids(t, campaigns) for t in (seen, expected))
    sure = (np.abs(now - then) > _SIGMAS * np.sqrt(now_error + then_error) + 1e-6) & (then > 0)
    return np.where(sure, now / np.where(sure, then, 1), 1.0)


def _mean_bids(traffic: Traffic, campaigns: int) -> tuple[Floats, Floats]:
    """By campaign: the mean bid, and the variance of that mean, which is inf on few bids."""
    campaign, weight, price = traffic.batch.campaign, traffic.bid_weight, traffic.batch.price
    total = np.maximum(np.bincount(campaign, weight, campaigns), 1e-300)
    mean = np.bincount(campaign, weight * price, campaigns) / total
    deviation = weight * (price - mean[campaign]) / total[campaign]
    enough = np.bincount(campaign, minlength=campaigns) >= 30
    return mean, np.where(enough, np.bincount(campaign, deviation**2, campaigns), np.inf)
