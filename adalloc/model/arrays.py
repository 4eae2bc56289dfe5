"""Names for the array types that the package passes around."""

from collections.abc import Hashable, Sequence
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
    places = {key: at for at, key in enumerate(dict.fromkeys(keys))}
    return list(places), np.fromiter(map(places.__getitem__, keys), np.int64, len(keys))


def distinct(values: Ints) -> tuple[list[int], Ints]:
    """In order, and each value's place among them. Most batches have one, and are not sorted."""
    if len(values) and not np.count_nonzero(values != values[0]):
        return [int(values[0])], np.zeros(len(values), np.int64)
    found, place = np.unique(values, return_inverse=True)
    return found.tolist(), place


def read_only(array: Array) -> Array:
    """Numba compiles a loop again for an array that cannot be written, as one from Redis cannot."""
    view = array.view()
    view.flags.writeable = False
    return view
