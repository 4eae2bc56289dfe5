"""Which events have been decided, and at which offsets, as far as the decisions topic can tell."""

from array import array
from collections import defaultdict
from collections.abc import Iterable
from itertools import chain

import numpy as np

from adalloc.broker.base import Broker
from adalloc.daemon.repair.recount import Published
from adalloc.engine.commit import Snapshot
from adalloc.errors import AdallocError
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import read_whole
from adalloc.model.arrays import Ints
from adalloc.model.arrivals import Arrivals
from adalloc.model.decision import Decision
from adalloc.model.periods import BEGINNING, FOREVER
from adalloc.model.progress import SourceName


class Decided:
    """Every decision's id, as a hash; by offset too, in the current epoch of some partitions."""

    def __init__(self, broker: Broker, store: Store, snapshot: Snapshot, among: list[int]) -> None:
        published, hashes = Published(), array("q")
        offsets: dict[SourceName, array[int]] = defaultdict(lambda: array("q"))
        ids: dict[SourceName, array[int]] = defaultdict(lambda: array("q"))
        unsent = (decision for outbox in read_whole(store)[1] for decision in outbox.decoded())
        earliest = FOREVER
        for each in chain(published.read(broker), unsent):
            if snapshot.lacks(each):
                raise AdallocError("the ledger is behind: run `adalloc ledger rebuild` first")
            if not isinstance(each, Decision):
                continue
            hashes.append(hash(each.id))
            earliest = min(earliest, each.ts or FOREVER)
            name = each.source_name
            if name in among and each.epoch == snapshot.position(name).epoch and not each.item:
                offsets[name].append(each.offset or 0)
                ids[name].append(hashes[-1])
        self._hashes = np.sort(hashes)
        self._by_offset = {at: (np.array(offsets[at]), np.array(ids[at])) for at in among}
        self._known_from = BEGINNING if published.is_whole else earliest

    def first_difference(self, partition: int, events: Iterable[tuple[Arrivals, Ints]]) -> int:
        """The offset after the run of records that are the ones decided; -1 if there is none."""
        offsets, ids = self._by_offset[partition]
        order, resume = offsets.argsort(), -1
        offsets, ids = offsets[order], ids[order]
        for arrivals, offset in events:
            offset, first = np.unique(offset, return_index=True)
            compared = np.isin(offset, offsets)
            offset, held = offset[compared], _hashes(arrivals)[first][compared]
            same = ids[offsets.searchsorted(offset)] == held
            run = len(same) if same.all() else int(same.argmin())
            resume = int(offset[run - 1]) + 1 if run else resume
            if run < len(same):
                break
        return resume

    def may_hold(self, arrivals: Arrivals) -> int:
        """How many of these events were decided, or are older than all that the topic can tell."""
        hashes = _hashes(arrivals)
        found = self._hashes.searchsorted(hashes, "right") > self._hashes.searchsorted(hashes)
        return int((found | (arrivals.time < self._known_from)).sum())


def _hashes(arrivals: Arrivals) -> Ints:
    return np.fromiter(map(hash, arrivals.ids), np.int64, len(arrivals))
