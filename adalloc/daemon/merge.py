"""Judge each partition's events by its own clock, then merge the partitions in time order."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from adalloc.daemon.partition import Intake, checksum
from adalloc.engine.candidates import Candidates
from adalloc.engine.clock import Clock, Screened
from adalloc.engine.encode import Origin
from adalloc.model.arrays import Codes, Ints
from adalloc.model.arrivals import joined
from adalloc.model.batch import Batch, concatenate
from adalloc.model.event import Event
from adalloc.model.periods import BEGINNING
from adalloc.model.progress import Position, Progress
from adalloc.store.ledger import Snapshot


class Strand(NamedTuple):
    """One partition's events among the merged."""

    intake: Intake
    places: Ints
    origin: Origin
    position: Position  # once its records are committed


@dataclass(frozen=True)
class Merged:
    strands: list[Strand]
    order: Ints  # of the strands' events, end to end
    events: Sequence[Event]
    refused: Codes
    pace: Ints  # the whole stream's time as each event is decided

    def batch(self, candidates: Candidates) -> tuple[Batch, int]:
        """As `Candidates.batch`. Each strand is matched apart, as it was decoded."""
        parts = (each.intake.arrivals for each in self.strands)
        batches, unknown = zip(*(candidates.batch(p) for p in parts), strict=True)
        whole = concatenate(batches).take(self.order) if len(batches) > 1 else batches[0]
        return whole, sum(unknown)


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
    order = np.concatenate([np.maximum.accumulate(each) for each in readings]).argsort(
        kind="stable"
    )
    places = np.split(order.argsort(kind="stable"), np.cumsum([len(each) for each in refused])[:-1])
    strands = [
        Strand(each, own, _origin(each, snapshot.epoch), positions[each.partition.number])
        for each, own in zip(intakes, places, strict=True)
    ]
    arrivals = joined([each.arrivals for each in intakes])
    events = (arrivals.take(order) if len(intakes) > 1 else arrivals).events
    step = np.concatenate(steps)[order]
    pace = (progress.now or 0) - np.rint(step.sum() - step.cumsum()).astype(np.int64)
    return Merged(strands, order, events, np.concatenate(refused)[order], pace)


def _clock(intake: Intake) -> Clock:
    return Clock(intake.partition.position.clock, intake.partition.position.previous)


def _origin(intake: Intake, epoch: int) -> Origin:
    count = len(intake.arrivals)
    offset = np.array(intake.records.offsets, np.int64)[intake.arrivals.record]
    item = np.zeros(count, np.int64) if intake.items is None else np.array(intake.items, np.int64)
    return Origin(
        intake.arrivals.time, np.full(count, intake.partition.number), offset, item, epoch
    )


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
