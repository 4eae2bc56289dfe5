"""What serving tells the trainer of wins, notices and sales, for it to learn rates from."""

from enum import IntEnum
from typing import Any

import numpy as np

from adalloc.model.arrays import Array

LESSON_FORMAT = 1
LESSON = np.dtype(
    [
        ("ad", "<i8"),  # its `ads.ad_key`
        ("place", "<i8"),  # as in a batch
        ("kind", "u1"),
        ("delay", "u1"),  # of a notice or a sale: one of the bins between DELAY_EDGES_SECONDS
        ("time", "<i8"),  # of a win, or of a click that may lead to a sale
        ("weight", "<f4"),  # how many; a win or an impression counts by its quality score
        ("micros", "<f4"),  # of a sale
    ]
)
NO_LESSONS = np.zeros(0, LESSON)
DELAY_EDGES_SECONDS = 2 ** (np.arange(44) / 2) - 1

_FEW = 64
_ALIKE = "ad", "place", "kind", "delay"


class Kind(IntEnum):
    WIN = 0
    SHOWN = 1
    CLICK = 2
    PRODUCT_CLICK = 3
    SALE = 4


def lessons_of(kind: Kind, ad: Any, delay_ms: Any = 0, **columns: Any) -> Array:
    """One for each of these ads' keys."""
    lessons = np.zeros(len(ad), LESSON)
    lessons["kind"], lessons["ad"], lessons["weight"] = kind, ad, 1
    lessons["delay"] = DELAY_EDGES_SECONDS[1:-1].searchsorted(np.divide(delay_ms, 1000), "right")
    for name, values in columns.items():
        lessons[name] = values
    return lessons


def summed(*parts: Array) -> Array:
    """With like lessons as one, if there are many. They must be of about the same time."""
    lessons = np.concatenate([NO_LESSONS, *parts])
    if len(lessons) <= _FEW:
        return lessons
    lessons = lessons[np.lexsort([lessons[name] for name in _ALIKE])]
    differs = np.any([lessons[name][1:] != lessons[name][:-1] for name in _ALIKE], axis=0)
    first = np.flatnonzero(np.append(True, differs))
    sums = lessons[first]
    for name in ("weight", "micros"):
        sums[name] = np.add.reduceat(lessons[name], first)
    sums["time"] = np.add.reduceat(lessons["time"], first) // np.diff(first, append=len(lessons))
    return sums
