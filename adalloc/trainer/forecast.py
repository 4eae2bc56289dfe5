"""The traffic still to come: history by time of day and weekday, adapted to the last hours."""

import math
from datetime import timedelta
from functools import cached_property
from statistics import median

import numpy as np

from adalloc.model.arrays import Array, Flags, Floats, Ints
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY, HOUR, local_time
from adalloc.trainer.correction import Correction
from adalloc.trainer.half_life import best_half_life
from adalloc.trainer.history import WEEK, History
from adalloc.trainer.ordinary_day import ordinary_day
from adalloc.trainer.traffic import Traffic, concatenate

MEMORY = 12 * HOUR // BUCKET  # the buckets that the forecast adapts to
_AN_HOUR = HOUR // BUCKET
_HALF_LIFE = 4 * _AN_HOUR  # of what a bucket teaches about the mix of traffic
_TRIED_ON = 6 * _AN_HOUR  # with no history, the buckets that choose that half-life
_SURGE_LASTS, _SLUMP_LASTS = 1 * _AN_HOUR, 8 * _AN_HOUR
_SAMPLED_BIDS = 100_000  # that stand for a day, unless there are many campaigns
_BIDS_A_CAMPAIGN = 400
_LEARNING_EFFORT = 0.7  # the sample of recent traffic, as a share of the forecast's
_WEEKDAY_DOUBT = 0.1
_FEWEST_A_BUCKET = 8  # events, however small the bucket's share of the traffic


class Forecast:
    """What could be foreseen at one moment, using no bucket that starts at or after it."""

    def __init__(
        self, history: History, campaigns: int, now: int, effort: float = 1.0, zone: str = "UTC"
    ) -> None:
        """`zone` is where the audience is first taken to live, if there is no history."""
        self._zone = zone
        self._history = history
        self._now = now
        self._bucket = now // BUCKET
        self._events = (
            effort * max(_SAMPLED_BIDS, _BIDS_A_CAMPAIGN * campaigns) / history.bids_an_event
        )
        window = np.arange(self._bucket - MEMORY, -(-now // BUCKET))
        self._recent = recent = window[history.watched(window)]
        self._usual, usual_then = _baselines(history, self._bucket - MEMORY, self._bucket)
        foreseen = usual_then[recent % WEEK] * np.minimum(1.0, now / BUCKET - recent)
        # An error made without knowing the weekday says nothing about a forecast that knows it.
        if history.watched(np.array([self._bucket - WEEK]))[0]:
            foreseen[~history.watched(recent - WEEK)] = np.nan
        self._compared = recent[~np.isnan(foreseen)]
        self._foreseen = foreseen[~np.isnan(foreseen)]
        self._level, self._latest_level = self._levels()
        self._campaigns = campaigns

    @cached_property
    def doubt(self) -> float:
        """How unsure it is: 0 after a week that today is true to, and 1 with no history."""
        cold = float(self.cold(range(self._bucket, self._bucket + 4 * _AN_HOUR)).mean())
        knows_weekday = self._history.watched(np.array([self._bucket - WEEK]))[0]
        surprise = abs(math.log(max(self._level, 1e-3)))
        return min(1.0, cold + surprise + (0 if knows_weekday else _WEEKDAY_DOUBT))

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
        if cold.any():
            volume[cold] = self._ordinary_day[numbers[cold] % BUCKETS_A_DAY]
        return volume

    def traffic(self, buckets: range, detail: float = 1.0) -> Traffic:
        """The events of these buckets, in bucket order. `detail` scales how many stand for them."""
        volume, cold = self.volumes(buckets), self.cold(buckets)
        most = _apportion(detail * self._events, volume)
        mix = self._history.mix(
            np.array(buckets, np.int64), self._bucket, volume, most, self._bucket
        )
        parts = [self._correction.apply(mix)]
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
        buckets = self._recent if len(self._recent) else self._last_seen()
        latest = buckets[-_TRIED_ON:]
        seen = self._history.seen(latest, _apportion(self._events, self._history.count(latest)))
        return self._faded(buckets, best_half_life(seen, self._campaigns))[0]

    def _faded(self, buckets: Ints, half_life: int = _HALF_LIFE) -> tuple[Traffic, Floats]:
        """What these buckets saw, counting for less the older they are, and each one's volume."""
        fade = 0.5 ** (np.minimum(self._bucket - buckets, MEMORY) / half_life)
        volume = fade * self._history.count(buckets)
        most = _apportion(_LEARNING_EFFORT * self._events, volume)
        seen = self._history.seen(buckets, most, self._bucket)
        return seen.scaled(fade[np.searchsorted(buckets, seen.batch.time // BUCKET)]), volume

    def _last_seen(self) -> Ints:
        earlier = sorted(bucket for bucket in self._history.counts if bucket < self._bucket)
        return np.array(earlier[-MEMORY:], np.int64)

    @cached_property
    def _ordinary_day(self) -> Floats:
        """Events by bucket of the UTC day, at the level of the last hour that had any."""
        history = self._history
        whole = np.arange(self._bucket - BUCKETS_A_DAY, self._bucket)
        whole = whole[history.watched(whole) & (whole > history.first_bucket)]
        offset = local_time(self._bucket, self._zone).utcoffset() or timedelta()
        shape = ordinary_day(whole, history.count(whole), offset // timedelta(milliseconds=1))

        buckets = self._recent[history.count(self._recent) > 0]
        buckets = (buckets if len(buckets) else self._last_seen())[-_AN_HOUR:]
        if not len(buckets):
            return np.zeros(BUCKETS_A_DAY)
        end = self._now if len(self._recent) else (buckets[-1] + 1) * BUCKET
        # The stream may have begun within a bucket.
        first = int(history.seen(buckets[:1]).batch.time.min(initial=end - 1))
        rate = history.count(buckets).sum() * BUCKET / max(end - first, 1000)
        return np.asarray(shape * rate / shape[buckets % BUCKETS_A_DAY].mean())

    def _levels(self) -> tuple[float, float]:
        """Traffic seen over traffic foreseen: as a rule lately, and just now."""
        newest_first = np.stack([self._history.count(self._compared), self._foreseen], 1)[::-1]
        hours = [newest_first[at : at + _AN_HOUR] for at in range(0, len(newest_first), _AN_HOUR)]
        usual = median([1.0, *(_ratio(hour, 1.0) for hour in hours)])
        if len(hours) > 1:
            # Hours that are each within noise of the rule may together be beyond it.
            like = [hour for hour in hours if _ratio(hour, usual) == usual]
            usual = _ratio(np.concatenate([newest_first[:0], *like]), usual)
        return usual, _ratio(newest_first[: 2 if self._now % BUCKET == 0 else 3], usual)

    @cached_property
    def _correction(self) -> Correction:
        seen, volume = self._faded(self._compared)
        buckets, volume = self._compared[volume > 0], volume[volume > 0]
        sizes = np.bincount(np.searchsorted(buckets, seen.batch.time // BUCKET), None, len(buckets))
        most = sizes + _FEWEST_A_BUCKET
        expected = self._history.mix(buckets, self._bucket, volume, most, self._bucket)
        return Correction(seen, expected, self._campaigns)


def _ratio(buckets: Floats, prior: float) -> float:
    """Of rows of events seen and foreseen: their ratio, or the prior if chance explains it."""
    seen, foreseen = buckets.sum(axis=0).tolist()
    variance = seen + prior**2 * foreseen
    if foreseen == 0 or (seen - prior * foreseen) ** 2 <= 9 * variance:
        return prior
    return float(seen / foreseen)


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
