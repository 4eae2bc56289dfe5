"""Prove that the decisions which retention has deleted are all in the ledger already."""

from collections import defaultdict
from collections.abc import Sequence

from adalloc.broker.base import Records
from adalloc.core.ledger import Snapshot
from adalloc.daemon.trust import decisions_in
from adalloc.model.decision import Decision
from adalloc.model.progress import SourceName


class Coverage:
    """Each partition of the decisions topic is trimmed on its own, so each needs its own proof.

    What it has lost was written before its oldest decision, which the ledger must therefore hold.
    Workers publish side by side, so that is not quite enough. Either the oldest was also published
    before the ledger's last commit; or, since each source publishes in order, every source that is
    ahead of the ledger there has a decision there that the ledger holds.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._oldest: dict[int, tuple[Decision, int | None]] = {}  # and when it was published
        self._held: dict[int, set[SourceName]] = defaultdict(set)
        self._lacked: dict[int, set[SourceName]] = defaultdict(set)

    def add(self, records: Records, held: Sequence[Decision], lacked: Sequence[Decision]) -> None:
        at = records.partition
        if at not in self._oldest and (first := next(decisions_in(records.values), None)):
            self._oldest[at] = first, records.time(0)
        self._held[at].update(each.source_name for each in held)
        self._lacked[at].update(each.source_name for each in lacked)

    def is_proved(self, partition: int) -> bool:
        if partition not in self._oldest:
            return False
        oldest, published_at = self._oldest[partition]
        if self._snapshot.lacks(oldest):
            return False
        last_commit = max((p.committed_at for p in self._snapshot.positions.values()), default=0)
        is_earlier = published_at is not None and published_at < last_commit
        return is_earlier or self._lacked[partition] <= self._held[partition]
