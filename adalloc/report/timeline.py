"""Sums by step of time. The steps widen as the log grows, so that memory does not."""

from collections import defaultdict

import numpy as np

from adalloc.model.arrays import Ints
from adalloc.model.periods import BEGINNING, DAY, FOREVER, MINUTE

MOST_STEPS = 128
# Each divides the next, so that old steps fall whole into new ones.
_WIDTHS = [minutes * MINUTE for minutes in (1, 5, 15, 30, 60, 120, 240, 480)] + [DAY]


class Timeline:
    def __init__(self, rows: int, columns: int) -> None:
        self.width = _WIDTHS[0]
        self.first, self.last = FOREVER, BEGINNING
        self._shape = rows, columns
        self._sums: dict[int, Ints] = defaultdict(lambda: np.zeros(self._shape, np.int64))

    def cover(self, first: int, last: int) -> None:
        """Times must be covered before they are added."""
        self.first, self.last = min(self.first, first), max(self.last, last)
        while self.last // self.width - self.first // self.width >= MOST_STEPS:
            wider = next((each for each in _WIDTHS if each > self.width), 2 * self.width)
            held = list(self._sums.items())
            self._sums.clear()
            for step, sums in held:
                self._sums[step * self.width // wider] += sums
            self.width = wider

    def add(self, time: Ints, row: Ints, amounts: Ints) -> None:
        """`amounts` has a row of columns for each time."""
        steps = time // self.width
        for step in np.unique(steps).tolist():
            np.add.at(self._sums[step], row[steps == step], amounts[steps == step])

    @property
    def edges(self) -> Ints:
        """The start of each step, and the end of the last."""
        if self.last < self.first:
            return np.zeros(1, np.int64)
        return np.arange(self.first // self.width, self.last // self.width + 2) * self.width

    def sums(self) -> Ints:
        """By step, row and column."""
        steps = [self._sums[edge // self.width] for edge in self.edges[:-1].tolist()]
        return np.array(steps, np.int64).reshape(len(steps), *self._shape)
