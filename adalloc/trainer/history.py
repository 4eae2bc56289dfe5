"""What earlier days say about a slot, before today's traffic is taken into account."""

import math
from functools import cached_property

import numpy as np

from adalloc.model.arrays import Floats
from adalloc.model.periods import SLOTS_A_DAY
from adalloc.model.sample import Sample
from adalloc.trainer.traffic import Traffic, concatenate

WEEK = 7 * SLOTS_A_DAY
_DAYS_COMPARED = 3  # the fewest whose median ignores one odd day
_WEEKDAY_SHARE = 0.6  # of the mix; the rest is from the latest day, whose sample is larger
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread most evenly over a circle


class History:
    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self.counts = dict(sample.counts())
        self.first_slot = min(self.counts, default=0)
        # A whole day without an event was not watched; a slot without one was quiet.
        self._days = sorted({slot // SLOTS_A_DAY for slot in self.counts}, reverse=True)

    @cached_property
    def bids_an_event(self) -> float:
        """Roughly, and at least one: it only sets how many events a given effort buys."""
        slots = sorted(self.counts)[-SLOTS_A_DAY:]
        batches = [self._sample.batch(slot) for slot in slots]
        events = sum(batch.size for batch in batches)
        return max(1.0, sum(len(batch.price) for batch in batches) / max(events, 1))

    def was_watched(self, slot: int) -> bool:
        return slot >= self.first_slot and slot // SLOTS_A_DAY in self._days

    def seen(self, slot: int, most: int | None = None, turn: int = 0) -> Traffic:
        """A slot's own sample, or at most so many events of it, weighted up to its count.

        Each `turn` takes other events, so that the errors of successive plans cancel.
        """
        if slot not in self.counts:
            return concatenate([])
        batch = self._sample.batch(slot)
        if most is not None and batch.size > most:
            first = int(turn * _GOLDEN % 1 * (batch.size - most + 1))
            batch = batch.between(first, first + most)
        return Traffic(batch, np.full(batch.size, self.counts[slot] / max(batch.size, 1)))

    def volumes(self, before: int) -> Floats:
        """The events to expect in each slot of the `WEEK`, going by the slots before this one.

        It is NaN where none tells. A slot's place in the week is `slot % WEEK`.
        """
        days = np.array(self._days, np.int64)[:, None]
        slots = days * SLOTS_A_DAY + np.arange(SLOTS_A_DAY)
        counts = np.array([self.counts.get(slot, 0) for slot in slots.ravel().tolist()], float)
        counts = counts.reshape(slots.shape)
        known = (self.first_slot <= slots) & (slots < before)

        latest = known & (known.cumsum(axis=0) <= _DAYS_COMPARED)
        ordered = np.sort(np.where(latest, counts, np.inf), axis=0)
        rank, found = np.arange(len(days))[:, None], latest.sum(axis=0)
        middle = (rank == (found - 1) // 2) | (rank == found // 2)
        any_day = _mean(ordered, middle & (found > 0))
        by_weekday = np.array([_mean(counts, known & (days % 7 == day)) for day in range(7)])
        return np.where(np.isnan(by_weekday), any_day, by_weekday).ravel()

    def mix(self, slot: int, before: int, volume: float, most: int, turn: int = 0) -> Traffic:
        """About `most` events like those to expect in a slot, moved into it, of this volume."""
        same_time = (day * SLOTS_A_DAY + slot % SLOTS_A_DAY for day in self._days)
        sources = [each for each in same_time if each < min(slot, before) and each in self.counts]
        weekly = [each for each in sources if (slot - each) % WEEK == 0]
        shares = {source: _WEEKDAY_SHARE / len(weekly) for source in weekly}
        for source in sources[:1]:
            shares[source] = shares.get(source, 0) + (1 - _WEEKDAY_SHARE if weekly else 1)
        parts = [
            self.seen(source, math.ceil(most * share), turn).scaled(
                volume * share / self.counts[source]
            )
            for source, share in shares.items()
        ]
        return (parts[0] if len(parts) == 1 else concatenate(parts)).moved_to(slot)


def _mean(values: Floats, chosen: np.ndarray) -> Floats:
    """Down each column, or NaN where none is chosen."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(chosen, values, 0).sum(axis=0) / chosen.sum(axis=0))
