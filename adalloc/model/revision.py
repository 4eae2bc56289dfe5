"""Lay out only the campaigns that an edit has changed, and copy the rest from the layout before."""

from collections.abc import Sequence

import numpy as np

from adalloc.model.arrays import NONE, Array, Ints, spans, starts_of
from adalloc.model.campaign import Campaign


class Revision:
    """How one list of campaigns follows from another. An unchanged campaign is the same object.

    The caller lays out the campaigns in `new`, and merges each of those arrays with the one before.
    """

    def __init__(self, before: Sequence[Campaign], after: Sequence[Campaign]) -> None:
        was, now = (np.fromiter(map(id, each), np.int64, len(each)) for each in (before, after))
        # One more place, at the end, is for an object that sorts after all of those before.
        order = np.append(was.argsort(), len(was))
        source = order[was[order[:-1]].searchsorted(now)]
        is_new = np.append(was, NONE)[source] != now
        self.new = [after[at] for at in np.flatnonzero(is_new).tolist()]
        self.gone = [before[at] for at in np.delete(np.arange(len(was)), source[~is_new]).tolist()]
        source[is_new] = len(before) + np.arange(len(self.new))
        is_in_place = len(was) == len(now) and bool((is_new | (was == now)).all())
        self.campaigns = Merger(source, np.flatnonzero(is_new) if is_in_place else None)


class Merger:
    """Each entry comes from a place among the entries before, followed by the new ones."""

    def __init__(self, source: Ints, replaced: Ints | None = None) -> None:
        """If the new entries only take the places of some before, `replaced` has those places."""
        self._source, self._replaced = source, replaced

    def entries(self, before: Array, new: Array) -> Array:
        """If the new entries only replace equal ones, it returns `before` itself. So callers can
        tell with `is` that nothing has changed."""
        if self._replaced is not None and np.array_equal(before[self._replaced], new):
            return before
        return np.concatenate([before, new])[self._source]

    def lists(self, starts_before: Ints, new_starts: Ints) -> tuple[Ints, "Merger"]:
        """For entries that are lists: return where each starts, and a merger of their items."""
        starts = np.append(starts_before, starts_before[-1] + new_starts[1:])
        sizes = np.diff(starts)[self._source]
        return starts_of(sizes), Merger(spans(starts[self._source], sizes))


def is_mostly_unused(numbered: int, used: Ints) -> bool:
    """A layout keeps its numbers for names that have gone, and starts afresh when this holds."""
    return numbered > 2 * len(used) + 1000
