"""Many short lists of numbers, end to end in one array."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import NONE, Ints, starts_of


class Lists(NamedTuple):
    """List i is items[starts[i]:starts[i + 1]]."""

    starts: Ints
    items: Ints


def lists_of(lists: list[list[int]]) -> Lists:
    sizes = np.array([len(each) for each in lists], np.int64)
    return Lists(starts_of(sizes), np.fromiter(chain.from_iterable(lists), np.int64))


@compiled_in_place
def find_in(lists: Lists, index: int, item: int) -> int:
    """Where an item stands in `lists.items`, searching only the sorted list `index`; or NONE."""
    low, high = int(lists.starts[index]), int(lists.starts[index + 1])
    while low < high:
        middle = (low + high) // 2
        if lists.items[middle] == item:
            return middle
        low, high = (middle + 1, high) if lists.items[middle] < item else (low, middle)
    return NONE
