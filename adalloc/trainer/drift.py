"""How far the latest traffic is from what was forecast for it.

Lavastida, Moseley, Ravi and Xu (Theorem 5) bound what learned weights lose by the L1 distance
between two instances' counts of each impression type. Here the two instances are the latest
traffic and the forecast made just before it. Two samples of the same traffic differ too, so the
distance between two random halves of the pooled events is taken off. Where nearly every event is a
type of its own, the distance between what each campaign is offered still tells.
"""

import math
from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Floats, Ints
from adalloc.model.periods import BUCKET
from adalloc.trainer.forecasting.chance import SIGMAS
from adalloc.trainer.forecasting.forecast import COARSE, Forecast
from adalloc.trainer.traffic import Traffic, concatenate, numbered, sums_by

_FEWEST_BUCKETS, _MOST_BUCKETS = 2, 16
_ENOUGH_EVENTS = 200


class Drift(NamedTuple):
    """Each from 0, as forecast, to 1, nothing in common."""

    mix: float = 0.0
    volume: float = 0.0

    @property
    def distance(self) -> float:
        return 1 - (1 - self.mix) * (1 - self.volume)


def measure_drift(forecast: Forecast) -> Drift:
    history, now = forecast.history, forecast.now
    end = -(-now // BUCKET)
    # The latest buckets, and more of them where traffic is thin.
    window = np.arange(now // BUCKET - _MOST_BUCKETS, end)
    enough = history.count(window)[::-1].cumsum()[::-1] >= _ENOUGH_EVENTS
    window = window[min(max(enough.sum() - 1, 0), _MOST_BUCKETS - _FEWEST_BUCKETS) :]
    # The error of a forecast made without history says nothing about one made with it.
    cold = forecast.is_cold(np.append(window, end))
    alike = window[(window >= history.first_bucket) & (cold[:-1] <= cold[-1])]
    buckets = range(int(alike.min(initial=end)), end)
    earlier = Forecast(history, forecast.week, buckets.start * BUCKET, COARSE)
    expected = earlier.traffic(buckets)
    expected = expected.scaled(np.minimum(1, now / BUCKET - expected.batch.time // BUCKET))
    seen = history.as_billed(history.seen(np.array(buckets, np.int64), forecast.bids))
    if not expected.volume:
        return Drift()
    chance = SIGMAS * math.sqrt(seen.volume + expected.volume)
    difference = max(0.0, abs(seen.volume - expected.volume) - chance)
    change = difference / max(seen.volume, expected.volume)
    return Drift(mix_distance(seen, expected) if seen.volume else 0.0, change)


def mix_distance(seen: Traffic, expected: Traffic) -> float:
    """The total variation distance beyond chance, by type or by campaign, whichever is larger."""
    # An event that the forecast repeats is one observation, not several.
    copy_of, first = numbered(expected.batch.draw)
    expected = Traffic(expected.batch.take(first), sums_by(copy_of, expected.weight))
    pooled = concatenate([seen, expected])
    signed = np.append(seen.weight / seen.volume, -expected.weight / expected.volume)
    shuffled = np.random.default_rng(0).permutation(signed)
    kind = numbered(pooled.kinds)[0]
    event = pooled.batch.event
    by_kind = _beyond_chance(kind, signed, shuffled)
    by_campaign = _beyond_chance(pooled.batch.campaign, signed[event], shuffled[event])
    return max(by_kind, by_campaign)


def _beyond_chance(group: Ints, signed: Floats, shuffled: Floats) -> float:
    if not len(group):
        return 0.0
    actual, chance = (
        float(np.abs(np.bincount(group, weight)).sum() / np.abs(weight).sum())
        for weight in (signed, shuffled)
    )
    return max(0.0, actual - chance) / max(1 - chance, 0.25)
