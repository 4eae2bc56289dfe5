"""Names for the array types that the package passes around."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import count
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Codes = NDArray[np.uint8]
Array = NDArray[Any]
Key = TypeVar("Key", bound=Hashable)

NONE = -1  # where an index is expected: no advertiser, no winner, no cap


def starts_of(sizes: Array) -> Ints:
    """The row boundaries of a CSR layout whose rows have these sizes."""
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.add.accumulate(sizes, dtype=np.int64, out=starts[1:])
    return starts


def spans(first: Ints, sizes: Ints) -> Ints:
    """The ranges that start at `first` and have these sizes, end to end."""
    starts = starts_of(sizes)
    return np.asarray(np.repeat(first - starts[:-1], sizes) + np.arange(starts[-1]))


def numbered(keys: Sequence[Key]) -> tuple[list[Key], Ints]:
    """The distinct keys as they first come, and the place of each key among those."""
    places: dict[Key, int] = defaultdict(count().__next__)
    place = np.fromiter(map(places.__getitem__, keys), np.int64, len(keys))
    return list(places), place


def distinct(values: Ints) -> tuple[list[int], Ints]:
    """In order, and each value's place among them. Values that lie close are not sorted."""
    if len(values) and not np.count_nonzero(values != values[0]):
        return [int(values[0])], np.zeros(len(values), np.int64)
    if len(values) > 100 and int(values.max()) - (least := int(values.min())) < len(values):
        is_there = np.bincount(above := values - least) > 0
        return (np.flatnonzero(is_there) + least).tolist(), (is_there.cumsum() - 1)[above]
    found, place = np.unique(values, return_inverse=True)
    return found.tolist(), place


def read_only(array: Array) -> Array:
    """Numba compiles a loop again for an array that cannot be written, as one from Redis cannot."""
    view = array.view()
    view.flags.writeable = False
    return view
