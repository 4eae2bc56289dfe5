"""The traffic sample: for each slot, how many events came and those with the lowest draws.

A draw depends only on an event's id, so the sample is uniform, and is the same however the stream
was batched or shared among workers. Each sampled event stands for count / kept others.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from adalloc.model.arrays import Ints
from adalloc.model.batch import Batch
from adalloc.model.periods import SLOT, SLOTS_A_DAY

DEFAULT_SAMPLE_SIZE = 2048  # events a slot
FULL_SLOTS = SLOTS_A_DAY * 3 // 2  # only the newest slots keep that many
THINNING = 8  # older ones keep one in this many
KEPT_SLOTS = 15 * SLOTS_A_DAY  # enough to have seen each weekday twice


class Sample(Protocol):
    def counts(self) -> Mapping[int, int]:
        """How many events each slot has had. Slots that had none are absent."""

    def batch(self, slot: int) -> Batch:
        """The events kept from a slot, lowest draw first."""


class Pick(NamedTuple):
    slot: int
    events: int
    chosen: Ints  # indices into the batch


def pick(batch: Batch, among: Ints, size: int, cutoffs: Mapping[int, int]) -> Iterator[Pick]:
    """Those of the events `among` that may enter the sample: full slots have a highest draw."""
    slots = batch.time[among] // SLOT
    order = np.argsort(slots, kind="stable")
    for group in np.split(among[order], np.flatnonzero(np.diff(slots[order])) + 1):
        if len(group):
            slot = int(batch.time[group[0]]) // SLOT
            chosen = group[batch.draw[group] < cutoffs[slot]] if slot in cutoffs else group
            if len(chosen) > size:
                chosen = chosen[np.argpartition(batch.draw[chosen], size)[:size]]
            yield Pick(slot, len(group), chosen)
