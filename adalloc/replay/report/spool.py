"""Play a log twice, though it may be a pipe, or a file that is still growing."""

import pickle
from collections.abc import Iterable, Iterator
from typing import IO

from adalloc.model.arrivals import Arrivals


class SpooledLog:
    """The first pass copies the log to `spool`, which must be private, and later ones read that."""

    def __init__(self, log: Iterable[Arrivals], spool: IO[bytes]) -> None:
        self._log, self._spool = iter(log), spool
        self._recorded = 0

    def __iter__(self) -> Iterator[Arrivals]:
        self._spool.seek(0)
        for _ in range(self._recorded):
            yield pickle.load(self._spool)
        for arrivals in self._log:
            pickle.dump(arrivals, self._spool, pickle.HIGHEST_PROTOCOL)
            self._recorded += 1
            yield arrivals
