"""Judge each partition's events by its own clock, then merge the partitions in time order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from adalloc.daemon.partition import Intake, checksum
from adalloc.engine.clock import Clock, Screened
from adalloc.engine.decode import Arrivals, joined
from adalloc.engine.encode import Origin
from adalloc.model.arrays import Array, Codes, Ints
from adalloc.model.periods import BEGINNING
from adalloc.model.progress import Position, Progress
from adalloc.store.ledger import Snapshot


@dataclass(frozen=True)
class Merged:
    arrivals: Arrivals
    refused: Codes
    pace: Ints  # the whole stream's time as each event is decided
    origin: Origin
    positions: dict[int, Position]  # once these records are committed


def needs_witnesses(intakes: Sequence[Intake], snapshot: Snapshot) -> bool:
    elsewhere = max((each.clock for each in snapshot.positions.values()), default=BEGINNING)
    return any(_clock(each).needs_witnesses(each.arrivals.time, elsewhere) for each in intakes)


def merge(intakes: Sequence[Intake], snapshot: Snapshot, wall_time: int) -> Merged:
    # The longest goes first: it is the best witness to a jump in time that all of them share.
    intakes = sorted(intakes, key=lambda each: -len(each.arrivals))
    elsewhere = max((each.clock for each in snapshot.positions.values()), default=BEGINNING)
    last_commit = max((each.committed_at for each in snapshot.positions.values()), default=0)
    positions, refused, readings = {}, [], []
    for intake in intakes:
        time = intake.arrivals.time
        screened = _clock(intake).screen(time, elsewhere, wall_time - last_commit, snapshot.closed)
        elsewhere = max(elsewhere, screened.clock.time)
        positions[intake.partition.number] = _advanced(intake, screened, wall_time)
        refused.append(screened.refused)
        # Before two events have agreed on the time, an event's own is the best there is.
        readings.append(np.where(screened.readings == BEGINNING, time, screened.readings))

    progress = Progress(snapshot.positions | positions)
    steps = [
        progress.share.get(intake.partition.number, 0.0) * np.diff(read, prepend=read[:1])
        for intake, read in zip(intakes, readings, strict=True)
    ]
    columns = zip(*map(_origin, intakes), strict=True)
    parts: list[Sequence[Array]] = [refused, steps, *columns]
    by_event = [np.concatenate(each) for each in parts]
    arrivals = joined([each.arrivals for each in intakes])
    if len(intakes) > 1:
        order = np.concatenate([np.maximum.accumulate(each) for each in readings]).argsort(
            kind="stable"
        )
        arrivals, by_event = arrivals.take(order), [each[order] for each in by_event]
    is_refused, step, time, partition, offset, item = by_event
    to_go = np.rint(step.sum() - step.cumsum()).astype(np.int64)
    origin = Origin(time, partition, offset, item, snapshot.epoch)
    return Merged(arrivals, is_refused, (progress.now or 0) - to_go, origin, positions)


def _clock(intake: Intake) -> Clock:
    return Clock(intake.partition.position.clock, intake.partition.position.previous)


def _origin(intake: Intake) -> tuple[Ints, Ints, Ints, Ints]:
    count = len(intake.arrivals)
    offset = np.array(intake.records.offsets, np.int64)[intake.arrivals.record]
    item = np.zeros(count, np.int64) if intake.items is None else np.array(intake.items, np.int64)
    return intake.arrivals.time, np.full(count, intake.partition.number), offset, item


def _advanced(intake: Intake, screened: Screened, wall_time: int) -> Position:
    position, records = intake.partition.position, intake.records
    since = position.since
    if since == BEGINNING and screened.clock.time != BEGINNING:
        since = int(screened.readings[screened.readings != BEGINNING][0])
    return replace(
        position,
        next_offset=records.offsets[-1] + 1,
        checksum=checksum(records.values[-1]),
        clock=screened.clock.time,
        previous=screened.clock.previous,
        since=since,
        events=position.events + len(intake.arrivals),
        committed_at=wall_time,
    )
