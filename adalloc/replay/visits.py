"""A log's events with their users, which a sample does not keep."""

from hashlib import blake2b

import numpy as np

from adalloc.model.arrays import Ints
from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import Batch, concatenate
from adalloc.model.catalog import Catalog
from adalloc.trainer.rehearsal import MOST_VISITS, NOBODY, Visits


class VisitLog:
    """The events that a campaign with a frequency cap or a share of voice bids on.

    A long log keeps only the users with the lowest hashes.
    """

    def __init__(self, catalog: Catalog) -> None:
        self._is_wanted = catalog.capped | (catalog.share_of_voice > 0)
        self._highest = np.iinfo(np.int64).max
        self._batches: list[Batch] = []
        self._users = [np.zeros((0, 2), np.int64)]  # by event: its user, and the hash that keeps it
        self._bids = 0

    def add(self, arrivals: Arrivals, batch: Batch, among: Ints) -> None:
        wanted = np.intersect1d(batch.event[self._is_wanted[batch.campaign]], among)
        if not len(wanted):
            return
        names = arrivals.events.each("user")
        user = np.array([_hashed(names[at]) for at in wanted.tolist()], np.int64)
        rank = np.where(user == NOBODY, batch.draw[wanted], user)
        is_kept = rank <= self._highest
        self._batches.append(batch.take(wanted[is_kept]))
        self._users.append(np.column_stack([user, rank])[is_kept])
        self._bids += len(self._batches[-1].use)
        if self._bids > MOST_VISITS:
            batch, users = concatenate(self._batches), np.concatenate(self._users)
            ranks = np.unique(users[:, 1])
            self._highest = ranks[(len(ranks) - 1) // 2]
            kept = np.flatnonzero(users[:, 1] <= self._highest)
            self._batches, self._users = [batch.take(kept)], [users[kept]]
            self._bids = len(self._batches[0].use)

    def between(self, start: int, end: int) -> Visits:
        batch = concatenate(self._batches)
        return Visits(batch, np.ones(batch.size), np.concatenate(self._users)[:, 0], start, end)


def _hashed(user: str | None) -> int:
    """As many bits as an event's draw."""
    if not user:
        return NOBODY
    return int.from_bytes(blake2b(user.encode(), digest_size=7).digest()) >> 3 | 1
