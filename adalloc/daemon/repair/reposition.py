"""Point the ledger at an impressions topic that has lost records, or was made again.

Only a partition that no longer holds its last committed record is moved, and only as far back as
its records differ from those that were decided. It then starts a new epoch, because the same
offsets will come again.
"""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from adalloc.broker.base import Broker
from adalloc.broker.scan import scan, too_short
from adalloc.broker.trust import REMADE
from adalloc.daemon.partition import checksum
from adalloc.daemon.repair.halted import halted, write
from adalloc.daemon.repair.recount import Published
from adalloc.engine.commit import Snapshot
from adalloc.engine.source import Source
from adalloc.errors import AdallocError
from adalloc.formats.codecs import codec_for
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import read_snapshot, read_source, read_whole
from adalloc.model.arrays import Ints
from adalloc.model.arrivals import Arrivals
from adalloc.model.decision import Decision
from adalloc.model.periods import BEGINNING, FOREVER
from adalloc.model.progress import Position, SourceName

_STEP = 100  # events whose ids are remembered at once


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


class Move(NamedTuple):
    partition: int
    was: int  # the next offset before
    resume: int  # and after; -1 for the partition's start
    again: int | None  # events from there on that may be charged a second time; None if not known


def reposition(broker: Broker, store: Store, force: bool = False) -> list[Move]:
    """Unless forced, it refuses to have any event charged again.

    Forced when no partition differs and no worker has asked for it, it rewinds them all.
    """
    with halted(store) as snapshot:
        is_asked_for = "ledger reposition" in (snapshot.halted or "")
        differing = _differing(broker, snapshot)
        if not (differing or is_asked_for or force):
            raise AdallocError(
                "the topic holds all that the ledger has read, so nothing needs moving. With "
                "--force it is read from its start, and its events are charged a second time"
            )
        is_rewind = not (differing or is_asked_for)
        moved = _partitions(snapshot) if is_rewind else differing
        moves = _plan(broker, store, snapshot, moved, is_rewind)
        if (again := sum(each.again or 0 for each in moves)) and not force:
            raise AdallocError(
                f"{again:,} of the events that would be read may have been charged already, and "
                "are too old to be dropped as repeats. Add --force to charge them a second time"
            )
        _write(store, snapshot, moves)
    return moves


def was_remade(store: Store) -> bool:
    """Whether a worker has seen the topic's id change, so that every record in it is new."""
    return REMADE in (read_snapshot(store).halted or "")


def rewind(store: Store) -> list[Move]:
    """Read every partition from its start, without a look at the topic."""
    with halted(store) as snapshot:
        moves = [
            Move(at, snapshot.positions[at].next_offset, -1, None) for at in _partitions(snapshot)
        ]
        _write(store, snapshot, moves)
    return moves


def _partitions(snapshot: Snapshot) -> list[int]:
    return sorted(name for name in snapshot.positions if isinstance(name, int))


def _differing(broker: Broker, snapshot: Snapshot) -> list[int]:
    """As a worker would find them, by the topic's id, their length and their last record."""
    topic = broker.settings.impressions_topic
    if snapshot.topic_id and broker.identity(topic) not in (None, snapshot.topic_id):
        return _partitions(snapshot)
    broker.extents(topic)  # which fails if a partition has no leader
    offsets = {at: snapshot.positions[at].next_offset for at in _partitions(snapshot)}
    short, differing = too_short(broker, topic, offsets), []
    for at in _partitions(snapshot):
        position = snapshot.positions[at]
        last = position.next_offset - 1
        if last < 0:
            continue
        if at in short:
            differing.append(at)
        elif position.checksum is not None:
            with closing(scan(broker, topic, starts={at: last})) as found:
                held = [r.values[0] for r in islice(found, 1) if r.offsets[0] == last]
            if held and checksum(held[0]) != position.checksum:
                differing.append(at)
    return differing


def _plan(
    broker: Broker, store: Store, snapshot: Snapshot, partitions: list[int], is_rewind: bool
) -> list[Move]:
    if not partitions:
        return []
    decided, moves = Decided(broker, store, snapshot, partitions), []
    for at in partitions:
        resume = -1 if is_rewind else decided.first_difference(at, _events(broker, at, -1))
        stored = read_source(store, at)
        source = Source(at, stored.position, broker.settings.duplicate_window, stored.recent_ids)
        again = 0
        for arrivals, _ in _events(broker, at, resume):
            for first in range(0, len(arrivals), _STEP):
                fresh = source.recent.fresh(arrivals.between(first, first + _STEP))
                source.recent.remember(fresh.ids)
                again += decided.may_hold(fresh)
        moves.append(Move(at, stored.position.next_offset, resume, again))
    return moves


def _events(broker: Broker, partition: int, start: int) -> Iterator[tuple[Arrivals, Ints]]:
    """A partition's events, with the offset of each."""
    codec, topic = codec_for(broker.settings), broker.settings.impressions_topic
    for records in scan(broker, topic, starts={partition: max(start, 0)}):
        arrivals, _ = codec.decode(records.values, records.time, records.headers)
        yield arrivals, np.array(records.offsets, np.int64)[arrivals.record]


def _write(store: Store, snapshot: Snapshot, moves: list[Move]) -> None:
    positions: dict[SourceName, Position] = {}
    for partition, _, resume, _ in moves:
        old = snapshot.positions[partition]
        positions[partition] = replace(
            old, next_offset=resume, checksum=None, rebuilt_to=0, epoch=old.epoch + 1
        )
    write(store, snapshot, positions, forget_topic=True)
