"""The traffic still to come: history by time of day and weekday, adapted to the last hours."""

import math
from statistics import median

import numpy as np

from adalloc.model.arrays import Floats
from adalloc.model.periods import HOUR, SLOT
from adalloc.trainer.correction import Correction
from adalloc.trainer.history import History
from adalloc.trainer.traffic import Traffic, concatenate
from adalloc.tune import T

MEMORY = 12 * HOUR // SLOT  # the slots that the forecast adapts to
_AN_HOUR = HOUR // SLOT
_DRAWN_A_SLOT = 512  # events drawn from recent traffic, for a slot that history cannot supply


class Forecast:
    """What could be foreseen at one moment, using no slot that starts at or after it."""

    def __init__(self, history: History, campaigns: int, now: int) -> None:
        self._history = history
        self._now = now
        self._slot = now // SLOT
        window = range(self._slot - MEMORY, -(-now // SLOT))
        self._recent = [slot for slot in window if history.was_watched(slot)]
        self._foreseen = {
            slot: volume * self._elapsed(slot)
            for slot in self._recent
            if (volume := history.volume(slot, self._slot)) is not None
        }
        self._level, self._latest_level = self._levels()
        self._correction = self._learn_correction(campaigns)

    def is_cold(self, slot: int) -> bool:
        """Whether no earlier day tells what to expect in this slot."""
        return self._history.volume(slot, self._slot) is None

    def volume(self, slot: int) -> float:
        """How many events to expect in the whole of a slot."""
        usual = self._history.volume(slot, self._slot)
        if usual is None:
            return self._recent_rate()
        # Too much traffic forecast leaves budgets unspent for good, while too little only spends
        # them a little early. So a surge is expected to pass, and a slump to last.
        fading = (T.up if self._latest_level > self._level else T.down) * _AN_HOUR
        persists = math.exp(-max(0, slot - self._slot) / fading)
        return usual * (self._level + (self._latest_level - self._level) * persists)

    def traffic(self, slots: range, most: int | None = None) -> Traffic:
        """The events of these slots, in slot order, with at most about `most` for each."""
        volume = np.array([self.volume(slot) for slot in slots])
        cold = np.array([self.is_cold(slot) for slot in slots], np.bool_)
        mixes = [self._history.mix(slot, self._slot, most) for slot in slots]
        usual = concatenate([mix.scaled(size) for mix, size in zip(mixes, volume, strict=True)])
        parts = [self._correction.apply(usual)]
        if self._correction.novelty > 0:
            share = np.where(cold, 0, self._correction.novelty)
            parts.append(_spread(self._correction.novel, slots, volume * share))
        if cold.any():
            lately = concatenate([self._faded(slot) for slot in self._recent or self._last_seen()])
            parts.append(_spread(lately, slots, volume * cold))
        if len(parts) == 1:
            return parts[0]
        joined = concatenate(parts)
        return joined.take(np.argsort(joined.batch.time // SLOT, kind="stable"))

    def _elapsed(self, slot: int) -> float:
        return min(1.0, self._now / SLOT - slot)

    def _count(self, slot: int) -> int:
        return self._history.counts.get(slot, 0)

    def _faded(self, slot: int) -> Traffic:
        age = min(self._slot - slot, MEMORY)
        return self._history.seen(slot).scaled(0.5 ** (age / (T.half * _AN_HOUR)))

    def _last_seen(self) -> list[int]:
        return sorted(slot for slot in self._history.counts if slot < self._slot)[-MEMORY:]

    def _recent_rate(self) -> float:
        """Events a slot, from the first event on: the stream may have begun within a slot."""
        slots = [slot for slot in self._recent if self._count(slot)] or self._last_seen()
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
        seen = [self._faded(slot) for slot in self._foreseen]
        expected = [
            self._history.mix(slot, self._slot).scaled(traffic.volume)
            for slot, traffic in zip(self._foreseen, seen, strict=True)
            if traffic.volume
        ]
        return Correction(concatenate(seen), concatenate(expected), campaigns)


def _spread(pool: Traffic, slots: range, volume: Floats) -> Traffic:
    """Fill each slot to its volume with a systematic draw, by weight, from a pool of events."""
    filled = np.flatnonzero(volume > 0)
    each = min(_DRAWN_A_SLOT, pool.batch.size)
    if not (len(filled) and pool.volume):
        return concatenate([])
    order = np.argsort(pool.batch.draw, kind="stable")
    reach = pool.weight[order].cumsum() / pool.volume
    points = (np.arange(each) + (np.arange(len(filled))[:, None] + 0.5) / len(filled)) / each
    batch = pool.batch.take(order[np.searchsorted(reach, points.ravel())])
    time = np.repeat(slots.start + filled, each) * SLOT + batch.time % SLOT
    return Traffic(batch._replace(time=time), np.repeat(volume[filled] / each, each))
