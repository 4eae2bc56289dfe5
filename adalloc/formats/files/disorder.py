"""Tell a log that is not in order of time from one that records a stream with some stragglers."""

import numpy as np

from adalloc.model.arrays import Ints
from adalloc.model.periods import BEGINNING, HOUR, MINUTE

_FAR_BEHIND = HOUR
_MOST_FAR_BEHIND = 0.01
_FEW = 8
_BEHIND = 5 * MINUTE
_MOST_BEHIND = 0.5


class Disorder:
    """Hears a log's times in the order that they were written."""

    def __init__(self) -> None:
        self.count = self._behind = self._far_behind = self._rises = self._falls = 0
        self._first = self.last = self._clock = BEGINNING
        self.start = BEGINNING  # the earlier of its first two times

    def add(self, time: Ints) -> None:
        if not len(time):
            return
        if not self.count:
            self._first, self.start = int(time[0]), int(time[:2].min())
        before = np.append(self.last, time[:-1])
        # As in serving, it takes two events to move the clock, so one wrong date is not disorder.
        clock = np.maximum(np.maximum.accumulate(np.minimum(time, before)), self._clock)
        self._behind += int((time + _BEHIND < clock).sum())
        self._far_behind += int((time + _FAR_BEHIND < np.maximum(clock, before)).sum())
        self._rises += int((time > before).sum()) - (not self.count)
        self._falls += int((time < before).sum())
        self.count += len(time)
        self.last, self._clock = int(time[-1]), int(clock[-1])

    @property
    def needs_sorting(self) -> bool:
        is_newest_first = self._falls > 2 * self._rises and (
            self._falls > 1 or self.last + _BEHIND < self._first
        )
        stragglers = max(1, min(_FEW, self.count / 4), _MOST_FAR_BEHIND * self.count)
        return (
            is_newest_first
            or self._far_behind > stragglers
            or self._behind > _MOST_BEHIND * self.count
        )
