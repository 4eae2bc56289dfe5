"""Prove that whatever retention has deleted is in the ledger already."""

from collections import defaultdict
from collections.abc import Sequence

from adalloc.broker.base import Records
from adalloc.daemon.repair.recount import Entry
from adalloc.engine.commit import Snapshot
from adalloc.model.progress import SourceName


class Coverage:
    """Each partition of those topics is trimmed on its own, so each needs its own proof.

    What it has lost was written before its oldest entry, which the ledger must therefore hold.
    Workers publish side by side, so that is not quite enough. Either the oldest was also published
    before the ledger's last commit; or, since each source publishes in order, every source that is
    ahead of the ledger there has an entry there that the ledger holds.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._oldest: dict[
            tuple[str, int], tuple[Entry, int | None]
        ] = {}  # and when it was published
        self._held: dict[tuple[str, int], set[SourceName]] = defaultdict(set)
        self._lacked: dict[tuple[str, int], set[SourceName]] = defaultdict(set)

    def add(self, topic: str, records: Records, entries: Sequence[Entry]) -> None:
        at = topic, records.partition
        if entries:
            self._oldest.setdefault(at, (entries[0], records.time(0)))
        for each in entries:
            (self._lacked if self._snapshot.lacks(each) else self._held)[at].add(each.source_name)

    def is_proved(self, partition: tuple[str, int]) -> bool:
        if partition not in self._oldest:
            return False
        oldest, published_at = self._oldest[partition]
        if self._snapshot.lacks(oldest):
            return False
        last_commit = max((p.committed_at for p in self._snapshot.positions.values()), default=0)
        is_earlier = published_at is not None and published_at < last_commit
        return is_earlier or self._lacked[partition] <= self._held[partition]
