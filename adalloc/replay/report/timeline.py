"""Sums by step of time. The steps widen as the log grows, so that memory does not."""

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Flags, Ints
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS
from adalloc.model.periods import BEGINNING, DAY, FOREVER, MINUTE

MOST_STEPS = 128
# Each divides the next, so that old steps fall whole into new ones.
_WIDTHS = [minutes * MINUTE for minutes in (1, 5, 15, 30, 60, 120, 240, 480)] + [DAY]


class Timeline:
    """Each row has a column of money and one of impressions."""

    def __init__(self, rows: int) -> None:
        self.width = _WIDTHS[0]
        self.first, self.last = FOREVER, BEGINNING
        self._sums = np.zeros((MOST_STEPS, rows, UNITS), np.int64)  # by step, modulo their number

    def cover(self, first: int, last: int) -> None:
        """Times must be covered before they are added."""
        first, last, width = min(self.first, first), max(self.last, last), self.width
        while last // width - first // width >= MOST_STEPS:
            width = next((each for each in _WIDTHS if each > width), 2 * width)
        if width != self.width:
            held = zip(self.edges[:-1].tolist(), self.sums(), strict=True)
            self._sums.fill(0)
            for start, sums in held:
                self._sums[start // width % MOST_STEPS] += sums
        self.first, self.last, self.width = first, last, width

    def add(self, time: Ints, starts: Ints, row: Ints, money: Ints, counts: Flags) -> None:
        """Time t has the entries starts[t]:starts[t + 1]. Each that counts is one impression."""
        _add(self._sums, time // self.width % MOST_STEPS, starts, row, money, counts)

    @property
    def edges(self) -> Ints:
        """The start of each step, and the end of the last."""
        if self.last < self.first:
            return np.zeros(1, np.int64)
        return np.arange(self.first // self.width, self.last // self.width + 2) * self.width

    def sums(self) -> Ints:
        """By step, row and column."""
        return np.asarray(self._sums[self.edges[:-1] // self.width % MOST_STEPS])


@compiled_in_place
def _add(sums: Ints, step: Ints, starts: Ints, row: Ints, money: Ints, counts: Flags) -> None:
    for at in range(len(step)):
        for entry in range(starts[at], starts[at + 1]):
            if counts[entry]:
                sums[step[at], row[entry], MONEY] += money[entry]
                sums[step[at], row[entry], IMPRESSIONS] += 1
