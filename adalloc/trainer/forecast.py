"""The traffic still to come: history by time of day and weekday, adapted to the last hours."""

import math
from functools import cached_property
from statistics import median

import numpy as np

from adalloc.model.arrays import Array, Flags, Floats, Ints
from adalloc.model.periods import HOUR, SLOT, SLOTS_A_DAY
from adalloc.trainer.correction import Correction
from adalloc.trainer.history import WEEK, History
from adalloc.trainer.traffic import Traffic, concatenate

MEMORY = 12 * HOUR // SLOT  # the slots that the forecast adapts to
_AN_HOUR = HOUR // SLOT
_HALF_LIFE = 4 * _AN_HOUR  # of what a slot teaches about the mix of traffic
_SURGE_LASTS, _SLUMP_LASTS = 1 * _AN_HOUR, 8 * _AN_HOUR
_SAMPLED_BIDS = 100_000  # that stand for a day, unless there are many campaigns
_BIDS_A_CAMPAIGN = 400
_LEARNING_EFFORT = 0.7  # the sample of recent traffic, as a share of the forecast's
_FEWEST_A_SLOT = 8  # events, however small the slot's share of the traffic


class Forecast:
    """What could be foreseen at one moment, using no slot that starts at or after it."""

    def __init__(self, history: History, campaigns: int, now: int, effort: float = 1.0) -> None:
        self._history = history
        self._now = now
        self._slot = now // SLOT
        self._events = (
            effort * max(_SAMPLED_BIDS, _BIDS_A_CAMPAIGN * campaigns) / history.bids_an_event
        )
        window = range(self._slot - MEMORY, -(-now // SLOT))
        self._recent = [slot for slot in window if history.was_watched(slot)]
        self._usual, usual_then = _baselines(history, window.start, self._slot)
        # An error made without knowing the weekday says nothing about a forecast that knows it.
        by_weekday = history.was_watched(self._slot - WEEK)
        self._foreseen = {
            slot: volume * self._elapsed(slot)
            for slot in self._recent
            if history.was_watched(slot - WEEK) or not by_weekday
            if not math.isnan(volume := float(usual_then[slot % WEEK]))
        }
        self._level, self._latest_level = self._levels()
        self._correction = self._learn_correction(campaigns)

    def cold(self, slots: range) -> Flags:
        """By slot: whether no earlier day tells what to expect in it."""
        return np.isnan(self._usual[np.array(slots, np.int64) % WEEK])

    def volumes(self, slots: range) -> Floats:
        """How many events to expect in the whole of each slot."""
        numbers = np.array(slots, np.int64)
        # Too much traffic forecast leaves budgets unspent for good, while too little only spends
        # them a little early. So a surge is expected to pass, and a slump to last.
        fading = _SURGE_LASTS if self._latest_level > self._level else _SLUMP_LASTS
        persists = np.exp(-np.maximum(numbers - self._slot, 0) / fading)
        level = self._level + (self._latest_level - self._level) * persists
        volume, cold = self._usual[numbers % WEEK] * level, self.cold(slots)
        return np.where(cold, self._recent_rate(), volume) if cold.any() else volume

    def traffic(self, slots: range, detail: float = 1.0) -> Traffic:
        """The events of these slots, in slot order. `detail` scales how many stand for them."""
        volume, cold = self.volumes(slots), self.cold(slots)
        most = _apportion(detail * self._events, volume)
        mixes = [
            self._history.mix(slot, self._slot, size, count, self._slot)
            for slot, size, count in zip(slots, volume.tolist(), most.tolist(), strict=True)
        ]
        parts = [self._correction.apply(concatenate(mixes))]
        if self._correction.novelty > 0:
            share = np.where(cold, 0, self._correction.novelty)
            parts.append(_spread(self._correction.novel, slots, volume * share, most * share))
        if cold.any():
            parts.append(_spread(self._lately, slots, volume * cold, most))
        if len(parts) == 1:
            return parts[0]
        joined = concatenate(parts)
        return joined.take(np.argsort(joined.batch.time // SLOT, kind="stable"))

    @cached_property
    def _lately(self) -> Traffic:
        return concatenate(self._faded(self._recent or self._last_seen()))

    def _elapsed(self, slot: int) -> float:
        return min(1.0, self._now / SLOT - slot)

    def _count(self, slot: int) -> int:
        return self._history.counts.get(slot, 0)

    def _faded(self, slots: list[int]) -> list[Traffic]:
        """What each slot saw, counting for less the older it is."""
        age = np.minimum(self._slot - np.array(slots, np.int64), MEMORY)
        fade = 0.5 ** (age / _HALF_LIFE)
        most = _apportion(_LEARNING_EFFORT * self._events, fade * list(map(self._count, slots)))
        return [
            self._history.seen(slot, count, self._slot).scaled(factor)
            for slot, count, factor in zip(slots, most.tolist(), fade.tolist(), strict=True)
        ]

    def _last_seen(self) -> list[int]:
        return sorted(slot for slot in self._history.counts if slot < self._slot)[-MEMORY:]

    def _recent_rate(self) -> float:
        """Events a slot, from the first event on: the stream may have begun within a slot."""
        slots = [slot for slot in self._recent if self._count(slot)] or self._last_seen()
        slots = slots[-_AN_HOUR:]
        if not slots:
            return 0.0
        end = self._now if self._recent else (slots[-1] + 1) * SLOT
        first = int(self._history.seen(slots[0]).batch.time.min(initial=end - 1))
        return sum(map(self._count, slots)) * SLOT / max(end - first, 1000)

    def _levels(self) -> tuple[float, float]:
        """Traffic seen over traffic foreseen: as a rule lately, and just now."""
        slots = list(self._foreseen)[::-1]
        hours = [slots[at : at + _AN_HOUR] for at in range(0, len(slots), _AN_HOUR)]
        usual = median([1.0, *(self._ratio(hour, 1.0) for hour in hours)])
        if len(hours) > 1:
            # Hours that are each within noise of the rule may together be beyond it.
            like = [hour for hour in hours if self._ratio(hour, usual) == usual]
            usual = self._ratio([slot for hour in like for slot in hour], usual)
        return usual, self._ratio(slots[:2] if self._now % SLOT == 0 else slots[:3], usual)

    def _ratio(self, slots: list[int], prior: float) -> float:
        """Seen over foreseen in these slots, or the prior if chance explains the difference."""
        seen, foreseen = sum(map(self._count, slots)), sum(self._foreseen[slot] for slot in slots)
        variance = seen + prior**2 * foreseen
        if foreseen == 0 or (seen - prior * foreseen) ** 2 <= 9 * variance:
            return prior
        return seen / foreseen

    def _learn_correction(self, campaigns: int) -> Correction:
        seen = self._faded(list(self._foreseen))
        expected = [
            self._history.mix(
                slot, self._slot, traffic.volume, traffic.batch.size + _FEWEST_A_SLOT, self._slot
            )
            for slot, traffic in zip(self._foreseen, seen, strict=True)
            if traffic.volume
        ]
        return Correction(concatenate(seen), concatenate(expected), campaigns)


def _baselines(history: History, then: int, now: int) -> tuple[Floats, Floats]:
    """The usual volumes as known now and at an earlier slot, from the same days where possible.

    The level is measured against one and applied to the other. If a day were in only one of them,
    a change that it brought would count twice.
    """
    settled = history.volumes(then // SLOTS_A_DAY * SLOTS_A_DAY)
    unsettled = np.isnan(settled)
    return (
        np.where(unsettled, history.volumes(now), settled),
        np.where(unsettled, history.volumes(then), settled),
    )


def _apportion(events: float, volume: Floats) -> Ints:
    share = volume / max(float(volume.sum()), 1e-9)
    return np.maximum(events * share, _FEWEST_A_SLOT).astype(np.int64)


def _spread(pool: Traffic, slots: range, volume: Floats, most: Array) -> Traffic:
    """Fill each slot to its volume with a systematic draw, by weight, from a pool of events."""
    filled = np.flatnonzero(volume > 0)
    if not (len(filled) and pool.volume):
        return concatenate([])
    each = min(math.ceil(most[filled].mean()), pool.batch.size)
    reach = pool.weight.cumsum() / pool.volume
    points = (np.arange(each) + (np.arange(len(filled))[:, None] + 0.5) / len(filled)) / each
    batch = pool.batch.take(np.searchsorted(reach, points.ravel()))
    time = np.repeat(slots.start + filled, each) * SLOT + batch.time % SLOT
    return Traffic(batch._replace(time=time), np.repeat(volume[filled] / each, each))
