"""Exclusion labels as numbers. Campaigns that share a label never appear in one request."""

from collections.abc import Sequence

import numpy as np

from adalloc.model.arrays import Ints, starts_of


def numbered_labels(written: Sequence[Sequence[str]]) -> tuple[Ints, Ints]:
    """Where each campaign's labels start, and the labels."""
    numbers: dict[str, int] = {}
    labels = [numbers.setdefault(x.casefold(), len(numbers)) for each in written for x in each]
    return starts_of(np.array(list(map(len, written)), np.int64)), np.array(labels, np.int64)


def numbered_rivals(starts: Ints, labels: Ints) -> Ints:
    """By campaign: a number for its most used label, or one of its own.

    Campaigns with several labels may be rivals and have different numbers.
    """
    users, rivalry = np.bincount(labels), np.arange(len(starts) - 1)
    for at in np.flatnonzero(np.diff(starts)).tolist():
        own = np.sort(labels[starts[at] : starts[at + 1]])
        rivalry[at] = len(rivalry) + own[users[own].argmax()]
    return np.asarray(np.unique(rivalry, return_inverse=True)[1], np.int64)
