"""What earlier days say about a slot, before today's traffic is taken into account."""

from statistics import fmean

import numpy as np

from adalloc.model.periods import SLOTS_A_DAY
from adalloc.model.sample import Sample
from adalloc.trainer.traffic import Traffic, concatenate

_DAYS_AVERAGED = 3
_WEEKDAY_SHARE = 0.6  # of the mix; the rest is from the latest day, whose sample is larger


class History:
    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self.counts = dict(sample.counts())
        self.first_slot = min(self.counts, default=0)
        # A whole day without an event was not watched; a slot without one was quiet.
        self._days = sorted({slot // SLOTS_A_DAY for slot in self.counts}, reverse=True)

    def was_watched(self, slot: int) -> bool:
        return slot >= self.first_slot and slot // SLOTS_A_DAY in self._days

    def seen(self, slot: int, most: int | None = None) -> Traffic:
        """A slot's own sample, or at most so many events of it, weighted up to its count."""
        if slot not in self.counts:
            return concatenate([])
        batch = self._sample.batch(slot)
        if most is not None and batch.size > most:
            batch = batch.between(0, most)
        return Traffic(batch, np.full(batch.size, self.counts[slot] / max(batch.size, 1)))

    def volume(self, slot: int, before: int) -> float | None:
        """The events to expect in a slot, going by slots before another; None if none tells."""
        latest, same_weekday = self._precedents(slot, before)
        sources = same_weekday or latest
        return fmean(self.counts.get(source, 0) for source in sources) if sources else None

    def mix(self, slot: int, before: int, most: int | None = None) -> Traffic:
        """Events like those to expect in a slot, moved into it. Their weights add up to one."""
        latest, same_weekday = (
            [source for source in sources if source in self.counts]
            for sources in self._precedents(slot, before)
        )
        shares = {source: _WEEKDAY_SHARE / len(same_weekday) for source in same_weekday}
        for source in latest[:1]:
            shares[source] = shares.get(source, 0) + 1 - _WEEKDAY_SHARE
        total = sum(shares.values())
        parts = [
            self.seen(source, most).scaled(share / total / self.counts[source])
            for source, share in shares.items()
        ]
        return (parts[0] if len(parts) == 1 else concatenate(parts)).moved_to(slot)

    def _precedents(self, slot: int, before: int) -> tuple[list[int], list[int]]:
        """The same time on the latest days, and on the same weekday; newest first."""
        same_time = (day * SLOTS_A_DAY + slot % SLOTS_A_DAY for day in self._days)
        sources = [each for each in same_time if self.first_slot <= each < min(slot, before)]
        weekly = [each for each in sources if (slot - each) % (7 * SLOTS_A_DAY) == 0]
        return sources[:_DAYS_AVERAGED], weekly
