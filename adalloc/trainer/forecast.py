"""The traffic still to come: history by time of day and weekday, adapted to the last hours."""

import math
from functools import cached_property
from statistics import median

import numpy as np

from adalloc.model.arrays import Array, Flags, Floats, Ints
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY, HOUR
from adalloc.trainer.correction import Correction
from adalloc.trainer.history import WEEK, History
from adalloc.trainer.traffic import Traffic, concatenate

MEMORY = 12 * HOUR // BUCKET  # the buckets that the forecast adapts to
_AN_HOUR = HOUR // BUCKET
_HALF_LIFE = 4 * _AN_HOUR  # of what a bucket teaches about the mix of traffic
_SURGE_LASTS, _SLUMP_LASTS = 1 * _AN_HOUR, 8 * _AN_HOUR
_SAMPLED_BIDS = 100_000  # that stand for a day, unless there are many campaigns
_BIDS_A_CAMPAIGN = 400
_LEARNING_EFFORT = 0.7  # the sample of recent traffic, as a share of the forecast's
_FEWEST_A_BUCKET = 8  # events, however small the bucket's share of the traffic


class Forecast:
    """What could be foreseen at one moment, using no bucket that starts at or after it."""

    def __init__(self, history: History, campaigns: int, now: int, effort: float = 1.0) -> None:
        self._history = history
        self._now = now
        self._bucket = now // BUCKET
        self._events = (
            effort * max(_SAMPLED_BIDS, _BIDS_A_CAMPAIGN * campaigns) / history.bids_an_event
        )
        window = range(self._bucket - MEMORY, -(-now // BUCKET))
        self._recent = [bucket for bucket in window if history.was_watched(bucket)]
        self._usual, usual_then = _baselines(history, window.start, self._bucket)
        # An error made without knowing the weekday says nothing about a forecast that knows it.
        by_weekday = history.was_watched(self._bucket - WEEK)
        self._foreseen = {
            bucket: volume * self._elapsed(bucket)
            for bucket in self._recent
            if history.was_watched(bucket - WEEK) or not by_weekday
            if not math.isnan(volume := float(usual_then[bucket % WEEK]))
        }
        self._level, self._latest_level = self._levels()
        self._correction = self._learn_correction(campaigns)

    def cold(self, buckets: range) -> Flags:
        """By bucket: whether no earlier day tells what to expect in it."""
        return np.isnan(self._usual[np.array(buckets, np.int64) % WEEK])

    def volumes(self, buckets: range) -> Floats:
        """How many events to expect in the whole of each bucket."""
        numbers = np.array(buckets, np.int64)
        # Too much traffic forecast leaves budgets unspent for good, while too little only spends
        # them a little early. So a surge is expected to pass, and a slump to last.
        fading = _SURGE_LASTS if self._latest_level > self._level else _SLUMP_LASTS
        persists = np.exp(-np.maximum(numbers - self._bucket, 0) / fading)
        level = self._level + (self._latest_level - self._level) * persists
        volume, cold = self._usual[numbers % WEEK] * level, self.cold(buckets)
        return np.where(cold, self._recent_rate(), volume) if cold.any() else volume

    def traffic(self, buckets: range, detail: float = 1.0) -> Traffic:
        """The events of these buckets, in bucket order. `detail` scales how many stand for them."""
        volume, cold = self.volumes(buckets), self.cold(buckets)
        most = _apportion(detail * self._events, volume)
        mixes = [
            self._history.mix(bucket, self._bucket, size, count, self._bucket)
            for bucket, size, count in zip(buckets, volume.tolist(), most.tolist(), strict=True)
        ]
        parts = [self._correction.apply(concatenate(mixes))]
        if self._correction.novelty > 0:
            share = np.where(cold, 0, self._correction.novelty)
            parts.append(_spread(self._correction.novel, buckets, volume * share, most * share))
        if cold.any():
            parts.append(_spread(self._lately, buckets, volume * cold, most))
        if len(parts) == 1:
            return parts[0]
        joined = concatenate(parts)
        return joined.take(np.argsort(joined.batch.time // BUCKET, kind="stable"))

    @cached_property
    def _lately(self) -> Traffic:
        return concatenate(self._faded(self._recent or self._last_seen()))

    def _elapsed(self, bucket: int) -> float:
        return min(1.0, self._now / BUCKET - bucket)

    def _count(self, bucket: int) -> int:
        return self._history.counts.get(bucket, 0)

    def _faded(self, buckets: list[int]) -> list[Traffic]:
        """What each bucket saw, counting for less the older it is."""
        age = np.minimum(self._bucket - np.array(buckets, np.int64), MEMORY)
        fade = 0.5 ** (age / _HALF_LIFE)
        most = _apportion(_LEARNING_EFFORT * self._events, fade * list(map(self._count, buckets)))
        return [
            self._history.seen(bucket, count, self._bucket).scaled(factor)
            for bucket, count, factor in zip(buckets, most.tolist(), fade.tolist(), strict=True)
        ]

    def _last_seen(self) -> list[int]:
        return sorted(bucket for bucket in self._history.counts if bucket < self._bucket)[-MEMORY:]

    def _recent_rate(self) -> float:
        """Events a bucket, from the first event on: the stream may have begun within a bucket."""
        buckets = [bucket for bucket in self._recent if self._count(bucket)] or self._last_seen()
        buckets = buckets[-_AN_HOUR:]
        if not buckets:
            return 0.0
        end = self._now if self._recent else (buckets[-1] + 1) * BUCKET
        first = int(self._history.seen(buckets[0]).batch.time.min(initial=end - 1))
        return sum(map(self._count, buckets)) * BUCKET / max(end - first, 1000)

    def _levels(self) -> tuple[float, float]:
        """Traffic seen over traffic foreseen: as a rule lately, and just now."""
        buckets = list(self._foreseen)[::-1]
        hours = [buckets[at : at + _AN_HOUR] for at in range(0, len(buckets), _AN_HOUR)]
        usual = median([1.0, *(self._ratio(hour, 1.0) for hour in hours)])
        if len(hours) > 1:
            # Hours that are each within noise of the rule may together be beyond it.
            like = [hour for hour in hours if self._ratio(hour, usual) == usual]
            usual = self._ratio([bucket for hour in like for bucket in hour], usual)
        return usual, self._ratio(buckets[:2] if self._now % BUCKET == 0 else buckets[:3], usual)

    def _ratio(self, buckets: list[int], prior: float) -> float:
        """Seen over foreseen in these buckets, or the prior if chance explains the difference."""
        seen, foreseen = (
            sum(map(self._count, buckets)),
            sum(self._foreseen[bucket] for bucket in buckets),
        )
        variance = seen + prior**2 * foreseen
        if foreseen == 0 or (seen - prior * foreseen) ** 2 <= 9 * variance:
            return prior
        return seen / foreseen

    def _learn_correction(self, campaigns: int) -> Correction:
        seen = self._faded(list(self._foreseen))
        expected = [
            self._history.mix(
                bucket,
                self._bucket,
                traffic.volume,
                traffic.batch.size + _FEWEST_A_BUCKET,
                self._bucket,
            )
            for bucket, traffic in zip(self._foreseen, seen, strict=True)
            if traffic.volume
        ]
        return Correction(concatenate(seen), concatenate(expected), campaigns)


def _baselines(history: History, then: int, now: int) -> tuple[Floats, Floats]:
    """The usual volumes as known now and at an earlier bucket, from the same days where possible.

    The level is measured against one and applied to the other. If a day were in only one of them,
    a change that it brought would count twice.
    """
    settled = history.volumes(then // BUCKETS_A_DAY * BUCKETS_A_DAY)
    unsettled = np.isnan(settled)
    return (
        np.where(unsettled, history.volumes(now), settled),
        np.where(unsettled, history.volumes(then), settled),
    )


def _apportion(events: float, volume: Floats) -> Ints:
    share = volume / max(float(volume.sum()), 1e-9)
    return np.maximum(events * share, _FEWEST_A_BUCKET).astype(np.int64)


def _spread(pool: Traffic, buckets: range, volume: Floats, most: Array) -> Traffic:
    """Fill each bucket to its volume with a systematic draw, by weight, from a pool of events."""
    filled = np.flatnonzero(volume > 0)
    if not (len(filled) and pool.volume):
        return concatenate([])
    each = min(math.ceil(most[filled].mean()), pool.batch.size)
    reach = pool.weight.cumsum() / pool.volume
    points = (np.arange(each) + (np.arange(len(filled))[:, None] + 0.5) / len(filled)) / each
    batch = pool.batch.take(np.searchsorted(reach, points.ravel()))
    time = np.repeat(buckets.start + filled, each) * BUCKET + batch.time % BUCKET
    return Traffic(batch._replace(time=time), np.repeat(volume[filled] / each, each))
