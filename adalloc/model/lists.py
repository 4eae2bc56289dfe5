"""Many short lists of numbers, end to end in one array."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import NONE, Ints, starts_of
from adalloc.model.draws import scramble


class Lists(NamedTuple):
    """List i is items[starts[i]:starts[i + 1]]."""

    starts: Ints
    items: Ints


def lists_of(lists: list[list[int]]) -> Lists:
    sizes = np.array([len(each) for each in lists], np.int64)
    return Lists(starts_of(sizes), np.fromiter(chain.from_iterable(lists), np.int64))


def first_equal(lists: Lists) -> Ints:
    """By list: the first that has the same items in the same order, which may be itself."""
    first = np.empty(len(lists.starts) - 1, np.int64)
    _fill_first_equal(lists, np.full(2 << len(first).bit_length(), NONE), first)
    return first


@compiled_in_place
def _fill_first_equal(lists: Lists, hash_table: Ints, first: Ints) -> None:
    for index in range(len(first)):
        place = 0
        for at in range(lists.starts[index], lists.starts[index + 1]):
            place = scramble(place + lists.items[at])
        place &= len(hash_table) - 1
        while hash_table[place] != NONE and not _are_equal(lists, hash_table[place], index):
            place = (place + 1) & (len(hash_table) - 1)
        if hash_table[place] == NONE:
            hash_table[place] = index
        first[index] = hash_table[place]


@compiled_in_place
def _are_equal(lists: Lists, this: int, that: int) -> bool:
    here, there = lists.starts[this], lists.starts[that]
    size = lists.starts[this + 1] - here
    are_equal = size == lists.starts[that + 1] - there
    for at in range(size if are_equal else 0):
        are_equal &= lists.items[here + at] == lists.items[there + at]
    return bool(are_equal)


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
